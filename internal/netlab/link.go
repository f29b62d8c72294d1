package netlab

import (
	"math/rand/v2"
	"sync"
	"time"
)

// A Link is an emulated two-way link. It is safe for concurrent use.
//
// It moves nothing itself: its driver calls Offer for each packet that enters,
// and Take when the time that Take last returned has come.
type Link struct {
	mu     sync.Mutex
	lanes  [2]lane
	tap    func(Direction, []byte)
	filter func(Direction, []byte) bool

	reshaped func() // tells the driver that arrival times may have moved
}

// NewLink returns a link for a driver. It calls reshaped after each change of shape.
func NewLink(c Config, reshaped func()) *Link {
	l := &Link{reshaped: reshaped}
	for d, shape := range [...]Shape{Up: c.Up, Down: c.Down} {
		l.lanes[d] = lane{shape: shape, epoch: time.Now(), rand: rand.New(rand.NewPCG(c.Seed, uint64(d)))}
	}
	return l
}

// Set gives both directions the same shape.
func (l *Link) Set(s Shape) {
	l.Update(func(up, down *Shape) { *up, *down = s, s })
}

// Update changes the shapes of a running link.
func (l *Link) Update(change func(up, down *Shape)) {
	l.mu.Lock()
	up, down := l.lanes[Up].shape, l.lanes[Down].shape
	change(&up, &down)
	now := time.Now()
	l.lanes[Up].reshape(now, up)
	l.lanes[Down].reshape(now, down)
	l.mu.Unlock()
	l.reshaped()
}

// Stats returns the counters of one direction.
func (l *Link) Stats(d Direction) Stats {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.lanes[d].stats
	s.QueueDelay = l.lanes[d].queueDelay(time.Now())
	return s
}

// Tap shows every packet offered to the link to see, one at a time, whether or
// not it will arrive. see must not keep pkt or call the link. Nil removes the tap.
func (l *Link) Tap(see func(d Direction, pkt []byte)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tap = see
}

// Filter drops the packets for which drop returns true, under the rules of Tap.
func (l *Link) Filter(drop func(d Direction, pkt []byte) bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.filter = drop
}

// Offer puts a packet on the link, which then owns it.
func (l *Link) Offer(now time.Time, d Direction, p *Packet) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.tap != nil {
		l.tap(d, p.Data)
	}
	if !l.lanes[d].offer(now, p, l.filter != nil && l.filter(d, p.Data)) {
		p.Release()
	}
}

// Take returns a packet that has crossed the link by now. If there is none, it
// returns when the next will have, or zero if that direction is empty.
func (l *Link) Take(now time.Time, d Direction) (*Packet, time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if p := l.lanes[d].take(now); p != nil {
		return p, now
	}
	return nil, l.lanes[d].next()
}

// Reshape changes one direction, for a driver that keeps a clock of its own.
func (l *Link) Reshape(now time.Time, d Direction, s Shape) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lanes[d].reshape(now, s)
}
