package mock

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go/quicvarint"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/invite"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// The origin counts what reaches sinkPort. A packet to feedPort makes it send
// back 10 Mbit/s for a second.
const (
	sinkPort     = 9
	feedPort     = 19
	feedInterval = 10 * time.Millisecond
	feedPackets  = 11
	feedSpan     = time.Second
)

const (
	ipContext  = 0
	smallSize  = 64
	largeSize  = 1100 // fits a datagram from the start
	redialWait = 100 * time.Millisecond
)

// A behaviour is what one mock does with each tunnel that it gets.
type behaviour struct {
	name      string
	transport carrier.Transport
	lasts     time.Duration // unless the proxy ends it first
	reads     bool
	act       func(context.Context, *session)
}

var behaviours = []behaviour{
	{"floods", carrier.H3, time.Minute, true, flood},
	{"never reads", carrier.H3, 10 * time.Second, false, orderFeed},
	{"never reads its TCP socket", carrier.H1, 10 * time.Second, false, orderFeed},
	{"sends bad capsules", carrier.H3, 500 * time.Millisecond, true, garble},
	{"sends false feedback", carrier.H3, 10 * time.Second, true, lie},
}

// Neighbours is one mock client for each way of misbehaving.
type Neighbours struct {
	packets atomic.Int64

	mu      sync.Mutex
	tunnels map[string]int
	errs    map[string]error
}

// Misbehave runs the mocks on a host of the lab until ctx ends. Each is a user
// of its own, and dials again whenever its tunnel has ended.
func Misbehave(ctx context.Context, h, origin *nslab.Host, newInvite func() (string, error), seed uint64) (*Neighbours, error) {
	n := &Neighbours{tunnels: map[string]int{}, errs: map[string]error{}}
	for port, serve := range map[uint16]func(*net.UDPConn){sinkPort: n.sink, feedPort: feed} {
		conn, err := origin.ListenUDP(nslab.Port(port))
		if err != nil {
			return nil, err
		}
		context.AfterFunc(ctx, func() { conn.Close() })
		go serve(conn)
	}
	for i, b := range behaviours {
		text, err := newInvite()
		if err != nil {
			return nil, err
		}
		inv, err := invite.Parse(text)
		if err != nil {
			return nil, err
		}
		random := rand.New(rand.NewPCG(seed, uint64(i)))
		go func() {
			for ; ctx.Err() == nil; time.Sleep(redialWait) {
				s, err := dial(ctx, h, inv, b.transport)
				if n.dialled(b, err); err == nil {
					s.rand = random
					b.run(ctx, s)
				}
			}
		}()
	}
	return n, nil
}

func (n *Neighbours) dialled(b behaviour, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.errs[b.name] = err; err == nil {
		n.tunnels[b.name]++
	}
}

// Packets returns how many of the flood have reached the origin.
func (n *Neighbours) Packets() int64 { return n.packets.Load() }

// Tunnels returns how many the mocks have opened. It is an error if one of them
// has had none, or the flood has not got through: nothing was then put to the test.
func (n *Neighbours) Tunnels() (total int, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, b := range behaviours {
		if total += n.tunnels[b.name]; n.tunnels[b.name] == 0 {
			return 0, fmt.Errorf("the client that %s got no tunnel: %v", b.name, n.errs[b.name])
		}
	}
	if n.Packets() == 0 {
		return 0, errors.New("no packet of the flood reached the origin")
	}
	return total, nil
}

func (n *Neighbours) sink(conn *net.UDPConn) {
	for buf := make([]byte, 1); ; n.packets.Add(1) {
		if _, err := conn.Read(buf); err != nil {
			return
		}
	}
}

func feed(conn *net.UDPConn) {
	payload, until := make([]byte, largeSize), map[netip.AddrPort]time.Time{}
	for {
		_ = conn.SetReadDeadline(time.Now().Add(feedInterval))
		for {
			_, from, err := conn.ReadFromUDPAddrPort(nil)
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil {
				break
			}
			until[from] = time.Now().Add(feedSpan)
		}
		for to, end := range until {
			for range feedPackets {
				_, _ = conn.WriteToUDPAddrPort(payload, to)
			}
			if time.Now().After(end) {
				delete(until, to)
			}
		}
	}
}

func (b behaviour) run(ctx context.Context, s *session) {
	ctx, cancel := context.WithTimeout(ctx, b.lasts)
	defer cancel()
	context.AfterFunc(ctx, s.close)
	if b.reads {
		go func() {
			_, _ = io.Copy(io.Discard, s)
			cancel()
		}()
	}
	b.act(ctx, s)
	<-ctx.Done()
}

// flood sends packets and PINGs as fast as QUIC takes them, with its congestion control lifted.
func flood(ctx context.Context, s *session) {
	const anyRate = 100e9
	d, packets := s.Datagrams(), [...][]byte{s.udp(sinkPort, largeSize), s.udp(sinkPort, smallSize)}
	d.SetPace(anyRate)
	var news carrier.Batch
	for seq := uint64(0); ctx.Err() == nil; {
		for d.Take(&news); d.Room() > 0 && ctx.Err() == nil; seq += 2 {
			s.send(ipContext, packets[0])
			s.send(ipContext, packets[1])
			s.send(s.ping, wire.AppendPing(nil, seq, 0))
		}
		select {
		case <-d.Ready():
		case <-ctx.Done():
		}
	}
}

func orderFeed(ctx context.Context, s *session) {
	every(ctx, feedSpan/2, func() { s.send(ipContext, s.udp(feedPort, smallSize)) })
}

// garble sends noise in every context, and then one capsule that breaks a rule or a bound.
func garble(_ context.Context, s *session) {
	const (
		addressRequest, routeAdvertisement, unknownType = 0x02, 0x03, 0x17 // RFC 9484, section 4.7; RFC 9297, section 5.4
		huge                                            = 1 << 20
	)
	for context := range uint64(16) {
		s.send(context, s.noise(s.rand.IntN(largeSize)))
	}
	header := func(kind, length uint64) []byte { return quicvarint.Append(quicvarint.Append(nil, kind), length) }
	switch s.rand.IntN(6) {
	case 0:
		s.sayRaw(append(header(addressRequest, 3), s.noise(3)...))
	case 1:
		s.sayRaw(append(header(routeAdvertisement, quicvarint.Max), make([]byte, huge)...))
	case 2:
		s.say(&wire.Datagram{Payload: make([]byte, huge)})
	case 3:
		s.say(&wire.Skipped{Type: unknownType, Length: huge})
	case 4:
		var many []byte
		for i := range uint64(10_000) {
			many = wire.AppendCapsule(many, wire.RegisterTimestamp{Context: 100 + 2*i})
		}
		s.sayRaw(many)
	default:
		s.sayRaw(s.noise(largeSize))
	}
}

// lie takes a download, asks for endless resends, and reports arrivals at random: of
// packets sent and not sent, at times that run wild.
func lie(ctx context.Context, s *session) {
	s.say(wire.RetxLimit{AllContexts: true, Limit: quicvarint.Max})
	go orderFeed(ctx, s)
	var news carrier.Batch
	received := uint64(0)
	every(ctx, feedInterval, func() {
		s.Datagrams().Take(&news)
		received += uint64(len(news.Received))
		largest := s.rand.Uint64N(1 + received<<s.rand.IntN(2))
		ack := wire.Ack{Delay: s.rand.Uint64N(1 << 20), Ranges: []wire.AckRange{{Smallest: s.rand.Uint64N(largest + 1), Largest: largest}}}
		for seq, at := largest, s.rand.Uint64N(1<<40); seq > ack.Ranges[0].Smallest && len(ack.Times) < 50; seq-- {
			at -= s.rand.Uint64N(1 + at/1000)
			ack.Times = append(ack.Times, wire.ReceiveTime{Seq: seq, Time: at})
		}
		s.send(s.report, wire.AppendAckFrame(wire.AppendTimestampFrame(nil, s.rand.Uint64N(1<<40)), &ack, largeSize))
	})
}
