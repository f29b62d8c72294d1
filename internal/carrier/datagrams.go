package carrier

import (
	"slices"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/quicvarint"

	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/wake"
)

const (
	// maxInbox bounds the datagrams that wait for the tunnel, and maxEarlyInbox
	// those that wait for a request to be accepted (RFC 9297, section 2.1).
	maxInbox      = 2048
	maxEarlyInbox = 8
)

// Datagrams is the unreliable half of an HTTP/3 stream. No method blocks. Every
// size here counts the whole payload of a QUIC DATAGRAM frame, Prefix included.
type Datagrams struct {
	link    *link
	quarter uint64
	prefix  []byte
	ready   wake.Signal

	// Guarded by link.mu.
	accepted  bool
	nextID    uint64
	inbox     Batch
	wantsRoom bool
	size      int
	pace      float64
}

// Fate is QUIC's verdict on a sent datagram. Each gets exactly one.
type Fate struct {
	ID   uint64
	Lost bool
	// Shared says that an earlier datagram was in the same packet, so that this
	// one tells nothing more about the path.
	Shared bool
}

// Batch is what has happened since the last Take.
type Batch struct {
	Received [][]byte // without the prefix, and valid until the next Take
	Fates    []Fate
	Overflow int           // datagrams dropped for want of room, or of an open stream
	RTT      time.Duration // QUIC's newest sample; 0 unless an acknowledgement came
	Moved    bool          // the connection is on a new path

	buffers []*packet.Buffer // in which some of Received lie
}

// Prefix is the Quarter Stream ID, with which every sent datagram must begin.
func (d *Datagrams) Prefix() []byte { return d.prefix }

// Ready receives when Take has news, or when Room has opened after returning 0.
func (d *Datagrams) Ready() <-chan struct{} { return d.ready }

// Take replaces b with the news, and reuses b's memory.
func (d *Datagrams) Take(b *Batch) {
	for _, buffer := range b.buffers {
		buffer.Release()
	}
	clear(b.buffers)
	clear(b.Received)
	d.link.mu.Lock()
	defer d.link.mu.Unlock()
	*b, d.inbox = d.inbox, Batch{Received: b.Received[:0], Fates: b.Fates[:0], buffers: b.buffers[:0]}
}

// Send queues a copy of b. The IDs that it returns count up from 0.
func (d *Datagrams) Send(b []byte) (id uint64) {
	d.link.mu.Lock()
	defer d.link.mu.Unlock()
	return d.link.send(d, copyOf(b))
}

// Lend is Send without the copy: b must stay as it is until its fate is known.
// If release is not nil, it holds b, and is the carrier's from now on.
func (d *Datagrams) Lend(b []byte, release *packet.Buffer) (id uint64) {
	d.link.mu.Lock()
	defer d.link.mu.Unlock()
	return d.link.send(d, outgoing{size: len(b), data: b, buffer: release})
}

// SendProbe sends a datagram that may be larger than the size in force. lead, an
// ordinary datagram, goes just before it with the ID before it: the packet size
// can change only between two packets.
func (d *Datagrams) SendProbe(lead, probe []byte) (id uint64) {
	d.link.mu.Lock()
	defer d.link.mu.Unlock()
	before, o := copyOf(lead), copyOf(probe)
	before.fence, o.fence, o.probe = true, true, true
	d.link.send(d, before)
	return d.link.send(d, o)
}

// Room is how many bytes QUIC could put on the wire without a wait. Staying
// within it keeps the queue where it can be managed.
func (d *Datagrams) Room() int {
	d.link.mu.Lock()
	defer d.link.mu.Unlock()
	room := d.link.room()
	d.wantsRoom = room <= 0
	return room
}

// Steerable says whether SetSize and SetPace have an effect.
func (d *Datagrams) Steerable() bool { return !d.link.unsteerable.Load() }

// Sizes returns the size that every QUIC path carries, the largest that QUIC
// sends at present, and the largest that it could be set to.
func (d *Datagrams) Sizes() (base, current, ceiling int) {
	l := d.link
	l.mu.Lock()
	defer l.mu.Unlock()
	base, current, ceiling = minPacketSize-l.overhead, l.size, maxPacketSize-l.overhead
	if current == 0 || !d.Steerable() {
		current = l.quicPacketSize - quicOverhead
	}
	if !d.Steerable() {
		base, ceiling = minPacketSize-quicOverhead, current
	}
	return base, current, ceiling
}

// SetSize takes MTU discovery over from QUIC. A larger size is in force from
// the second datagram on, so the next one should be small.
func (d *Datagrams) SetSize(n int) {
	d.link.mu.Lock()
	defer d.link.mu.Unlock()
	d.size = n
	d.link.combine()
}

// SetPace takes congestion control over from QUIC's Reno: the caller keeps to
// that many bits per second by itself. Zero hands it back.
func (d *Datagrams) SetPace(bitsPerSecond float64) {
	d.link.mu.Lock()
	defer d.link.mu.Unlock()
	d.pace = bitsPerSecond
	d.link.combine()
}

func (d *Datagrams) deliver(payload []byte, buffer *packet.Buffer) {
	if n := len(d.inbox.Received); n >= maxInbox || (!d.accepted && n >= maxEarlyInbox) {
		d.inbox.Overflow++
		return
	}
	d.inbox.Received = append(d.inbox.Received, payload)
	if buffer != nil {
		d.inbox.buffers = append(d.inbox.buffers, buffer)
	}
	d.ready.Raise()
}

func (d *Datagrams) settle(f Fate) {
	d.inbox.Fates = append(d.inbox.Fates, f)
	d.ready.Raise()
}

// open starts to collect the datagrams of a request stream.
func (l *link) open(id quic.StreamID) *Datagrams {
	quarter := uint64(id / 4)
	d := &Datagrams{link: l, quarter: quarter, prefix: quicvarint.Append(nil, quarter), ready: wake.New()}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.streams = append(l.streams, d)
	l.nextQuarter = max(l.nextQuarter, quarter+1)
	return d
}

// accept marks an open request as a tunnel.
func (l *link) accept(id quic.StreamID) *Datagrams {
	l.mu.Lock()
	defer l.mu.Unlock()
	d := l.stream(uint64(id / 4))
	d.accepted = true
	l.combine()
	return d
}

// close stops collecting, and reports whether a request that was no tunnel got
// datagrams.
func (d *Datagrams) close() (unexpected bool) {
	l := d.link
	l.mu.Lock()
	defer l.mu.Unlock()
	l.streams = slices.DeleteFunc(l.streams, func(other *Datagrams) bool { return other == d })
	l.combine()
	// Nothing may be sent for a closed stream (RFC 9297, section 2.1), but what
	// quic-go already has cannot be taken back.
	for i := range l.waiting.Len() {
		if o := l.pop(); i < l.handed || o.owner != d {
			l.push(o)
		} else if o.fence {
			l.resized = true
		}
	}
	return !d.accepted && len(d.inbox.Received) > 0
}
