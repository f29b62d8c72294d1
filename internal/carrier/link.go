package carrier

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"github.com/quic-go/quic-go/quicvarint"

	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/ring"
)

// Figures of quic-go's.
const (
	minPacketSize = 1200
	maxPacketSize = 1452
	quicOverhead  = 37 // what it reserves in a packet around a datagram
	quicQueue     = 32 // datagrams that SendDatagram takes without blocking
)

const (
	// maxWaiting bounds the datagrams not yet in a packet. Room keeps data well
	// under it, so only a flood of PINGs gets there.
	maxWaiting = 1024
	// roomBytes is enough for the connection's goroutine to fill two GSO writes.
	// A datagram counts as at least minCharge, for the work that it takes.
	roomBytes = 128 << 10
	minCharge = 256
	// liftedWindow never limits, yet does not overflow quic-go's pacer.
	liftedWindow = 16 << 20
	fenceWait    = 100 * time.Microsecond
)

// link moves the datagrams of one QUIC connection without a goroutine of its
// own: the tracer refills quic-go's short send queue and empties its receive
// queue, on the connection's goroutine. http3's datagram queues, which drop in
// silence, are never started.
//
// Datagrams leave in the order given, so each DATAGRAM frame in a sent packet
// is the oldest one waiting. That ties it to a packet number, and so to a fate.
type link struct {
	conn        atomic.Pointer[quic.Conn]
	unsteerable atomic.Bool
	server      bool

	mu           sync.Mutex
	streams      []*Datagrams // at most maxRequests
	nextQuarter  uint64
	waiting      ring.Ring[outgoing]
	handed       int // how many of the oldest waiting are in quic-go's queue
	charged      int
	largestTaken int  // by SendDatagram, which knows the peer's limit
	fenced       bool // nothing more may be handed over yet
	sent         ring.Ring[inFlight]

	size             int     // of a datagram; 0 leaves MTU discovery to quic-go
	resized          bool    // size has changed since the last datagram was queued
	lifted           bool    // every tunnel has its own congestion control
	pace             float64 // theirs together, in bits per second
	overhead         int     // of a packet around one datagram
	quicPacketSize   int
	window, inFlight int
	tracing
}

type outgoing struct {
	owner *Datagrams
	id    uint64
	size  int
	probe bool
	fence bool // the packet size changes after it
	// Until quic-go has copied or sent it: the datagram, and its buffer if that is ours to release.
	data   []byte
	buffer *packet.Buffer
}

// copyOf returns a datagram that does not depend on b.
func copyOf(b []byte) outgoing {
	if len(b) > maxPacketSize {
		return outgoing{size: len(b)}
	}
	buffer := packet.NewBuffer()
	return outgoing{size: len(b), data: append(buffer.Raw[:0], b...), buffer: buffer}
}

func (o *outgoing) letGo() {
	if o.buffer != nil {
		o.buffer.Release()
	}
	o.data, o.buffer = nil, nil
}

func newLink(server bool) *link {
	return &link{server: server, overhead: quicOverhead, quicPacketSize: minPacketSize, window: quicQueue * minPacketSize}
}

func (l *link) send(d *Datagrams, o outgoing) uint64 {
	o.owner, o.id = d, d.nextID
	d.nextID++
	refused := l.waiting.Len() == maxWaiting || o.size > maxPacketSize
	o.fence = o.fence || (l.resized && !refused)
	// A large datagram waits for the tracer, which can hand it over without a copy.
	if !refused && l.handed == l.waiting.Len() && l.handed < quicQueue && !l.fenced && (l.handed == 0 || o.size <= minCharge) {
		refused = !l.hand(&o, false)
	}
	if refused {
		o.letGo()
		d.settle(Fate{ID: o.id, Lost: true})
		return o.id
	}
	l.resized = false
	l.push(o)
	return o.id
}

// hand gives a datagram to quic-go. Only the connection's goroutine may lend it.
func (l *link) hand(o *outgoing, lend bool) bool {
	if lend = lend && l.controls != nil && l.controls.frames != nil && o.size <= l.largestTaken; lend {
		if l.conn.Load().SendDatagram(nil) != nil {
			return false
		}
		l.controls.lend(o.data)
	} else {
		if l.conn.Load().SendDatagram(o.data) != nil {
			return false
		}
		l.largestTaken = max(l.largestTaken, o.size)
		o.letGo()
	}
	l.handed++
	l.fenced = o.fence
	return true
}

func (l *link) push(o outgoing) {
	l.waiting.Push(o)
	l.charged += max(o.size, minCharge)
}

// refill moves waiting datagrams into quic-go's queue.
func (l *link) refill(lend bool) {
	for l.handed < min(quicQueue, l.waiting.Len()) && !l.fenced {
		if l.hand(l.waiting.At(l.handed), lend) {
			continue
		}
		// Take it out from behind those that were handed over.
		for i := l.handed; i > 0; i-- {
			*l.waiting.At(i), *l.waiting.At(i - 1) = *l.waiting.At(i - 1), *l.waiting.At(i)
		}
		refused := l.pop()
		refused.letGo()
		refused.owner.settle(Fate{ID: refused.id, Lost: true})
		l.resized = l.resized || refused.fence
	}
}

// leave takes out the oldest datagram, which quic-go has sent or dropped.
//
// quic-go may read the packet size only once for a whole run of packets. So a
// fence ends the run, by leaving it nothing to send until fenceWait has passed.
func (l *link) leave() outgoing {
	o := l.pop()
	o.letGo()
	if l.handed--; o.fence {
		l.steer()
		time.AfterFunc(fenceWait, func() {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.fenced = false
			l.refill(false)
		})
	}
	return o
}

func (l *link) pop() outgoing {
	o := l.waiting.Pop()
	l.charged -= max(o.size, minCharge)
	return o
}

func (l *link) room() int {
	room := roomBytes - l.charged
	if !l.lifted || l.unsteerable.Load() {
		room = min(room, l.window-l.inFlight-l.charged)
	}
	return room
}

// offerRoom wakes the tunnels that wait for room, once a batch is worth it.
func (l *link) offerRoom() {
	if l.charged > roomBytes/2 || l.room() <= 0 {
		return
	}
	for _, d := range l.streams {
		if d.wantsRoom {
			d.wantsRoom = false
			d.ready.Raise()
		}
	}
}

// combine turns the wishes of the connection's tunnels into one setting.
func (l *link) combine() {
	tunnels, lifted := 0, 0
	size := 0
	l.pace = 0
	for _, d := range l.streams {
		if d.accepted {
			tunnels++
			size = max(size, d.size)
			if l.pace += d.pace; d.pace > 0 {
				lifted++
			}
		}
	}
	if size > 0 && size != l.size {
		l.size, l.resized = size, true
	}
	l.lifted = tunnels > 0 && lifted == tunnels
}

// poll makes ReceiveDatagram return nothing where it would wait: it is done,
// but has no error to stop the queue from being looked at first.
type poll struct{ context.Context }

var alwaysDone = func() chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

func (poll) Done() <-chan struct{} { return alwaysDone }

var pollContext context.Context = poll{context.Background()}

// receive takes the datagrams that quic-go has queued.
func (l *link) receive(conn *quic.Conn) {
	for ; l.unread > 0; l.unread-- {
		if b, err := conn.ReceiveDatagram(pollContext); err == nil && b != nil {
			l.route(b, nil)
		}
	}
}

// route passes a datagram to its stream (RFC 9297, section 2.1). buffer is
// what holds b, if that came from the pool.
func (l *link) route(b []byte, buffer *packet.Buffer) {
	quarter, n, err := quicvarint.Parse(b)
	switch {
	case err != nil || quarter >= 1<<60:
		l.abort(http3.ErrCodeDatagramError, "bad Quarter Stream ID")
		return
	case l.server && quarter >= l.nextQuarter+maxRequests:
		l.abort(http3.ErrCodeIDError, "datagram for a stream beyond the limit")
		return
	}
	if d := l.stream(quarter); d != nil {
		d.deliver(b[n:], buffer)
	} else {
		l.countStray()
	}
}

func (l *link) stream(quarter uint64) *Datagrams {
	for _, d := range l.streams {
		if d.quarter == quarter {
			return d
		}
	}
	return nil
}

func (l *link) countStray() {
	if len(l.streams) > 0 {
		l.streams[0].inbox.Overflow++
	}
}

// abort closes the connection from its own goroutine, which must not wait for that.
func (l *link) abort(code http3.ErrCode, why string) {
	if !l.aborted {
		l.aborted = true
		go closeConn(l.conn.Load(), code, why)
	}
}

func closeConn(c *quic.Conn, code http3.ErrCode, why string) {
	_ = c.CloseWithError(quic.ApplicationErrorCode(code), why)
}
