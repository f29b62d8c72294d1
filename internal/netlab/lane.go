package netlab

import (
	"cmp"
	"math/rand/v2"
	"time"
)

// maxInFlight bounds a lane's memory whatever its shape.
const maxInFlight = 1 << 17

// A transit is a packet on its way.
type transit struct {
	packet  *Packet
	departs time.Time     // when its last bit leaves the bottleneck
	flight  time.Duration // delay and jitter after that
}

// A lane is one direction of a link, as a plain state machine.
type lane struct {
	shape Shape
	rand  *rand.Rand
	stats Stats
	epoch time.Time // batches are counted from here

	transits  []transit // in order of departure and of delivery
	busyUntil time.Time
	burstLeft int
	spent     float64 // bytes taken from the policer's bucket, as of spentAt
	spentAt   time.Time
}

// offer reports whether the lane took the packet.
func (l *lane) offer(now time.Time, p *Packet, filtered bool) bool {
	l.stats.Offered++
	if cause := l.dropCause(now, p, filtered); cause != nil {
		*cause++
		return false
	}
	flight := l.shape.Delay
	if l.shape.Jitter > 0 {
		flight += time.Duration(l.rand.Int64N(int64(l.shape.Jitter)))
	}
	l.busyUntil = now.Add(l.queueDelay(now) + l.serialization(p))
	l.transits = append(l.transits, transit{p, l.busyUntil, flight})
	return true
}

// dropCause returns the counter that the packet's loss belongs to, or nil if it passes.
func (l *lane) dropCause(now time.Time, p *Packet, filtered bool) *uint64 {
	switch s := &l.shape; {
	case s.Outage:
		return &l.stats.Outage
	case filtered, s.DropUDP && p.udp:
		return &l.stats.Blocked
	case s.MTU > 0 && p.size > s.MTU:
		return &l.stats.TooBig
	case l.lose():
		return &l.stats.Lost
	case l.police(now, p):
		return &l.stats.Policed
	case l.queueDelay(now) > cmp.Or(s.Queue, defaultQueue), len(l.transits) >= maxInFlight:
		return &l.stats.QueueDrops
	}
	return nil
}

func (l *lane) lose() bool {
	if l.shape.Loss <= 0 {
		return false
	}
	if l.burstLeft == 0 {
		// Runs of n that start with probability q lose nq / (nq + 1 - q) of all packets.
		n, loss := float64(max(l.shape.Burst, 1)), l.shape.Loss
		if l.rand.Float64() >= loss/(n*(1-loss)+loss) {
			return false
		}
		l.burstLeft = int(n)
	}
	l.burstLeft--
	return true
}

func (l *lane) police(now time.Time, p *Packet) bool {
	if l.shape.Policer == 0 || l.shape.Rate == 0 {
		return false
	}
	l.spent = max(0, l.spent-now.Sub(l.spentAt).Seconds()*l.shape.Rate/8)
	l.spentAt = now
	if l.spent+float64(p.size) > float64(l.shape.Policer) {
		return true
	}
	l.spent += float64(p.size)
	return false
}

func (l *lane) serialization(p *Packet) time.Duration {
	if l.shape.Rate == 0 || l.shape.Policer > 0 {
		return 0
	}
	return time.Duration(float64(p.size) * 8 * float64(time.Second) / l.shape.Rate)
}

func (l *lane) queueDelay(now time.Time) time.Duration {
	return max(0, l.busyUntil.Sub(now))
}

// reshape applies a new shape. Packets still in the queue drain at the new rate.
func (l *lane) reshape(now time.Time, s Shape) {
	sameRate := s.Rate == l.shape.Rate && s.Policer == l.shape.Policer
	l.shape = s
	if sameRate {
		return
	}
	l.busyUntil = now
	for i := range l.transits {
		if t := &l.transits[i]; t.departs.After(now) {
			l.busyUntil = l.busyUntil.Add(l.serialization(t.packet))
			t.departs = l.busyUntil
		}
	}
}

// next returns when the first packet arrives, or zero if there is none.
func (l *lane) next() time.Time {
	if len(l.transits) == 0 {
		return time.Time{}
	}
	at := l.transits[0].departs.Add(l.transits[0].flight)
	if batch := l.shape.Batch; batch > 0 {
		at = l.epoch.Add((at.Sub(l.epoch) + batch - 1).Truncate(batch))
	}
	return at
}

// take returns a packet that has arrived by now, or nil.
func (l *lane) take(now time.Time) *Packet {
	if len(l.transits) == 0 || l.next().After(now) {
		return nil
	}
	p := l.transits[0].packet
	l.transits[0].packet = nil
	l.transits = l.transits[1:]
	l.stats.Delivered++
	l.stats.DeliveredBytes += uint64(p.size)
	return p
}
