package carrier

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
)

const oneWay = 5 * time.Millisecond

// datagramEnd drains one end of a tunnel, as the tunnel would, and remembers what it saw.
type datagramEnd struct {
	*Datagrams
	stream Stream
	room   chan struct{}

	mu       sync.Mutex
	next     uint64
	fates    map[uint64][]bool // by ID: whether it was called lost
	received map[uint64][]int  // by ID: its length
	pooled   int               // how many took the shortcut
	shared   int               // how many were not the first in their packet
	overflow int
	moves    int
}

type datagramPair struct {
	conn           Conn
	link           *netlab.Link
	sockets        []*netlab.Conn
	replay         atomic.Bool
	client, server *datagramEnd
}

// replayer, while it is on, sends each packet damaged, then as it is, and then again.
type replayer struct {
	*netlab.Conn
	on *atomic.Bool
}

func (r replayer) WriteTo(b []byte, to net.Addr) (int, error) {
	if r.on.Load() {
		damaged := slices.Clone(b)
		damaged[len(b)/2]++
		_, _ = r.Conn.WriteTo(damaged, to)
		_, _ = r.Conn.WriteTo(b, to)
	}
	return r.Conn.WriteTo(b, to)
}

func newDatagramPair(t *testing.T) *datagramPair {
	network := netlab.NewNetwork()
	config := netlab.Symmetric(netlab.Shape{Delay: oneWay})
	config.Seed = 1
	access := network.NewAccess(config)
	far, err := network.Listen(netip.MustParseAddrPort("192.0.2.2:443"))
	tcpMust(t, err)
	s, streams := heldTunnels()
	s.TLS, _ = tcpConfigs()
	var running sync.WaitGroup
	running.Go(func() { _ = s.ServeH3(far) })

	p := &datagramPair{link: access.Link}
	d := Dialer{TLS: tcpDialer().TLS.Clone(), ListenPacket: func(context.Context, netip.AddrPort) (net.PacketConn, error) {
		socket, err := access.Listen(netip.MustParseAddrPort("192.0.2.1:0"))
		p.sockets = append(p.sockets, socket)
		return replayer{socket, &p.replay}, err
	}}
	d.TLS.ServerName = "example.com"
	p.conn, err = d.DialH3(t.Context(), far.AddrPort())
	tcpMust(t, err)
	t.Cleanup(func() {
		_, _ = p.conn.Close(), s.Close()
		running.Wait()
	})
	stream, _, err := p.conn.Connect(t.Context(), tcpURL, nil)
	tcpMust(t, err)
	running.Go(func() { _, _ = io.Copy(io.Discard, stream) })
	p.client, p.server = newDatagramEnd(stream), newDatagramEnd(<-streams)
	running.Go(func() { p.client.drain(t.Context()) })
	running.Go(func() { p.server.drain(t.Context()) })
	return p
}

// eachWay runs a test with the client sending, and then with the server sending.
func eachWay(t *testing.T, name string, test func(t *testing.T, p *datagramPair, from, to *datagramEnd)) {
	inBubble(t, name+" up", func(t *testing.T) { p := newDatagramPair(t); test(t, p, p.client, p.server) })
	inBubble(t, name+" down", func(t *testing.T) { p := newDatagramPair(t); test(t, p, p.server, p.client) })
}

func newDatagramEnd(s Stream) *datagramEnd {
	return &datagramEnd{
		Datagrams: s.Datagrams(), stream: s, room: make(chan struct{}, 1),
		fates: map[uint64][]bool{}, received: map[uint64][]int{},
	}
}

func (e *datagramEnd) drain(ctx context.Context) {
	var batch Batch
	for {
		select {
		case <-e.Ready():
		case <-ctx.Done():
			return
		}
		e.Take(&batch)
		e.mu.Lock()
		for _, b := range batch.Received {
			id := binary.BigEndian.Uint64(b)
			e.received[id] = append(e.received[id], len(e.Prefix())+len(b))
		}
		for _, f := range batch.Fates {
			e.fates[f.ID] = append(e.fates[f.ID], f.Lost)
			if f.Shared {
				e.shared++
			}
		}
		e.pooled += len(batch.buffers)
		e.overflow += batch.Overflow
		if batch.Moved {
			e.moves++
		}
		e.mu.Unlock()
		select {
		case e.room <- struct{}{}:
		default:
		}
	}
}

// numbered returns a datagram that carries the ID which it is about to get.
func (e *datagramEnd) numbered(size int) []byte {
	b := make([]byte, size)
	binary.BigEndian.PutUint64(b[copy(b, e.Prefix()):], e.next)
	e.next++
	return b
}

// send keeps within Room, and so hangs if Ready does not tell when there is some.
func (e *datagramEnd) send(count, size int) {
	for range count {
		for e.Room() <= 0 {
			<-e.room
		}
		e.Send(e.numbered(size))
	}
}

func (e *datagramEnd) lengths(id uint64) []int {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.received[id]
}

// audit lets the link settle and compares each fate with what arrived. A datagram
// may be called lost although it arrived, when its acknowledgement did not.
func audit(t *testing.T, from, to *datagramEnd) (lost, wronglyLost int) {
	t.Helper()
	time.Sleep(5 * time.Second)
	from.mu.Lock()
	defer from.mu.Unlock()
	to.mu.Lock()
	defer to.mu.Unlock()
	for id := range from.next {
		fates, copies := from.fates[id], len(to.received[id])
		switch {
		case len(fates) != 1 || copies > 1 || (!fates[0] && copies == 0):
			t.Fatalf("datagram %d of %d arrived %d times, and was called lost: %v", id, from.next, copies, fates)
		case copies == 0:
			lost++
		case fates[0]:
			wronglyLost++
		}
	}
	if to.overflow != 0 || len(from.fates) != int(from.next) {
		t.Errorf("%d overflowed; %d fates for %d datagrams", to.overflow, len(from.fates), from.next)
	}
	return lost, wronglyLost
}

func TestEachDatagramGetsOneTrueFate(t *testing.T) {
	for _, shape := range []netlab.Shape{{Loss: 0.05}, {Loss: 0.05, Burst: 5}, {Loss: 0.3}} {
		for _, size := range []int{100, 1100} { // many to a packet, and one
			name := fmt.Sprintf("loss %v burst %d size %d", shape.Loss, shape.Burst, size)
			eachWay(t, name, func(t *testing.T, p *datagramPair, from, to *datagramEnd) {
				shape.Delay = oneWay
				p.link.Set(shape)
				from.SetPace(50e6)
				for range 100 {
					from.send(4, size)
					time.Sleep(time.Millisecond)
				}
				if lost, wrongly := audit(t, from, to); lost == 0 || wrongly > 0 {
					t.Errorf("%d were lost, and %d more were called so", lost, wrongly)
				}
				from.mu.Lock()
				defer from.mu.Unlock()
				if (from.shared > 0) != (size == 100) {
					t.Errorf("%d are said to have shared a packet", from.shared)
				}
			})
		}
	}
}

// quic-go gives packets up on a probe timeout without any event.
func TestFatesAfterAnOutage(t *testing.T) {
	eachWay(t, "tail", func(t *testing.T, p *datagramPair, from, to *datagramEnd) {
		from.SetPace(50e6)
		from.send(20, 1000)
		time.Sleep(time.Second)
		p.link.Set(netlab.Shape{Outage: true})
		from.send(20, 1000)
		time.Sleep(time.Second)
		p.link.Set(netlab.Shape{Delay: oneWay})
		if lost, wrongly := audit(t, from, to); lost != 20 || wrongly != 0 {
			t.Errorf("%d were lost, want 20; %d more were called so", lost, wrongly)
		}
	})
}

func TestFatesAndSteeringOutliveAMove(t *testing.T) {
	for name, move := range map[string]func(*testing.T, *datagramPair) error{
		"migration": func(t *testing.T, p *datagramPair) error { return p.conn.Migrate(t.Context()) },
		"rebinding": func(_ *testing.T, p *datagramPair) error {
			return p.sockets[0].Rebind(netip.MustParseAddrPort("192.0.2.9:0"))
		},
	} {
		eachWay(t, name, func(t *testing.T, p *datagramPair, from, to *datagramEnd) {
			p.link.Set(netlab.Shape{Delay: oneWay, Loss: 0.02})
			var sending sync.WaitGroup
			for _, e := range []*datagramEnd{from, to} {
				e.SetPace(50e6)
				e.SetSize(1400)
				sending.Go(func() {
					for range 200 {
						e.send(1, 500)
						time.Sleep(time.Millisecond)
					}
				})
			}
			time.Sleep(50 * time.Millisecond)
			tcpMust(t, move(t, p))
			sending.Wait()
			p.link.Set(netlab.Shape{Delay: oneWay})
			before, _ := audit(t, from, to)
			if took := timeToDeliver(from, to, 200, 1400); took > 4*oneWay {
				t.Errorf("on the new path a burst took %v, as under Reno", took)
			}
			if after, _ := audit(t, from, to); after != before {
				t.Errorf("%d full-sized datagrams were lost on the new path", after-before)
			}
			if p.server.moves != 1 || (name == "migration") != (p.client.moves == 1) {
				t.Errorf("the server saw %d moves and the client %d", p.server.moves, p.client.moves)
			}
		})
	}
}

// timeToDeliver returns how long the last datagram of a burst takes to arrive, up to a second.
func timeToDeliver(from, to *datagramEnd, count, size int) time.Duration {
	start := time.Now()
	from.send(count, size)
	for to.lengths(from.next-1) == nil && time.Since(start) < time.Second {
		time.Sleep(time.Millisecond)
	}
	return time.Since(start)
}

// http3's own queue would keep 32 of these, and quic-go's 128. The burst leaves
// room for acknowledgements among the 256 packets that may wait for a connection.
func TestBurstsArriveWhole(t *testing.T) {
	for _, size := range []int{16, 1100} {
		eachWay(t, fmt.Sprint("size ", size), func(t *testing.T, p *datagramPair, from, to *datagramEnd) {
			p.link.Set(netlab.Shape{Delay: oneWay, Batch: 10 * time.Millisecond})
			from.SetPace(1e9)
			for range 3 {
				for range 240 {
					from.Send(from.numbered(size))
				}
				time.Sleep(50 * time.Millisecond)
			}
			if lost, wrongly := audit(t, from, to); lost+wrongly != 0 {
				t.Errorf("%d were lost, and %d more were called so", lost, wrongly)
			}
		})
	}
}

func TestWhatCannotBeQueuedIsCalledLost(t *testing.T) {
	eachWay(t, "flood", func(t *testing.T, _ *datagramPair, from, to *datagramEnd) {
		from.Send(from.numbered(maxPacketSize + 1))
		for range 2 * maxWaiting {
			from.Send(from.numbered(200))
		}
		if lost, wrongly := audit(t, from, to); lost < maxWaiting/2 || lost > maxWaiting+1 || wrongly != 0 {
			t.Errorf("%d were lost, and %d more were called so", lost, wrongly)
		}
	})
}

func TestAFullInboxCountsWhatItDrops(t *testing.T) {
	d := newLink(true).open(0)
	for _, c := range []struct {
		accepted bool
		bound    int
	}{{false, maxEarlyInbox}, {true, maxInbox}} {
		d.accepted = c.accepted
		for range c.bound + 3 {
			d.link.route([]byte{0, 'x'}, nil)
		}
		var batch Batch
		if d.Take(&batch); len(batch.Received) != c.bound || batch.Overflow != 3 {
			t.Errorf("kept %d and counted %d, want %d and 3", len(batch.Received), batch.Overflow, c.bound)
		}
	}
}

// This fails if a new quic-go has renamed or retyped a field that steer.go writes.
func TestQUICCanBeSteered(t *testing.T) {
	eachWay(t, "look-up", func(t *testing.T, _ *datagramPair, from, to *datagramEnd) {
		timeToDeliver(from, to, 1, 100)
		from.link.mu.Lock()
		defer from.link.mu.Unlock()
		if from.link.controls == nil || !from.Steerable() {
			t.Error("quic-go's window and packet size were not found")
		}
	})
}

func TestSetPaceReplacesReno(t *testing.T) {
	eachWay(t, "and hands back", func(t *testing.T, _ *datagramPair, from, to *datagramEnd) {
		for _, pace := range []float64{0, 100e6, 0} {
			time.Sleep(time.Second) // Reno starts again from what is in flight
			from.SetPace(pace)
			timeToDeliver(from, to, 1, 100)
			took, algorithm := timeToDeliver(from, to, 230, 1100), from.stream.Info().CCAlgo
			if lifted := pace > 0; (took < 4*oneWay) != lifted || (algorithm == "delay") != lifted {
				t.Errorf("at pace %v a burst took %v, under %s", pace, took, algorithm)
			}
		}
	})
}

func TestSetSizeBoundsPackets(t *testing.T) {
	eachWay(t, "rise, fall and probe", func(t *testing.T, p *datagramPair, from, to *datagramEnd) {
		timeToDeliver(from, to, 1, 100)
		base, _, ceiling := from.Sizes()
		from.SetPace(100e6)
		to.SetSize(base)
		for _, size := range []int{ceiling, base, 1300} {
			from.SetSize(size)
			timeToDeliver(from, to, 1, 100)
			time.Sleep(time.Second)
			// The link carries that size and not a byte more, so small datagrams must not be packed past it.
			const headers = 20 + 8
			p.link.Set(netlab.Shape{Delay: oneWay, MTU: maxPacketSize - (ceiling - size) + headers})
			from.send(5, size)
			from.send(200, 50)
			if lost, _ := audit(t, from, to); lost != 0 {
				t.Fatalf("at size %d, %d were lost", size, lost)
			}
			if _, current, _ := from.Sizes(); current != size {
				t.Errorf("the size in force is %d, want %d", current, size)
			}
		}
		blocked := from.SendProbe(from.numbered(50), from.numbered(1301))
		time.Sleep(time.Second)
		p.link.Set(netlab.Shape{Delay: oneWay})
		passed := from.SendProbe(from.numbered(50), from.numbered(ceiling))
		from.send(1, 1400) // past the size in force, and no probe
		from.send(1, 50)
		if lost, _ := audit(t, from, to); lost != 2 || to.lengths(blocked) != nil || !slices.Equal(to.lengths(passed), []int{ceiling}) {
			t.Errorf("%d were lost; the probes arrived as %v and %v", lost, to.lengths(blocked), to.lengths(passed))
		}
	})
}

// Without it everything still works, but slower.
func TestPinnedQUICTakesDatagramsWithoutACopy(t *testing.T) {
	eachWay(t, "lent", func(t *testing.T, _ *datagramPair, from, to *datagramEnd) {
		from.send(100, 1000)
		if lost, _ := audit(t, from, to); lost > 0 {
			t.Errorf("%d were lost", lost)
		}
		from.link.mu.Lock()
		defer from.link.mu.Unlock()
		if c := from.link.controls; c == nil || c.frames == nil {
			t.Error("quic-go's queue of frames was not found")
		}
	})
}
