package tunnel

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/certs"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// These tests run real QUIC over an emulated link in virtual time, so a
// time.Sleep in them costs nothing and always means the same.

const ms = time.Millisecond

var (
	clientAddr = netip.MustParseAddr("100.96.0.2")
	originAddr = netip.MustParseAddr("198.51.100.2")
	automatic  = Settings{RetxMax: 16}
)

func fixed(limit int) Settings { return Settings{RetxMin: limit, RetxMax: limit} }

// bubble runs a parallel test in virtual time.
func bubble(t *testing.T, test func(*testing.T)) {
	t.Parallel()
	synctest.Test(t, test)
}

// An end is one side of a connection, with what its device has been given.
type end struct {
	*Tunnel
	stream   carrier.Stream
	terms    Terms
	from, to netip.Addr
	drops    drop.Counters
	ended    chan error

	mu       sync.Mutex
	arrivals []arrival
	others   [][]byte // packets that are not numbered UDP
	capsules []wire.Capsule
	refuse   drop.Reason
	react    func(pkt []byte, info *packet.Info)
}

type arrival struct {
	flow  uint16
	n     uint32
	size  int
	delay time.Duration
}

type pair struct {
	client, proxy *end
	conn          carrier.Conn
	link          *netlab.Link
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// connect opens a request with these extensions, and starts no tunnel on it.
func connect(t *testing.T, shape netlab.Shape, extensions Extensions) *pair {
	network := netlab.NewNetwork()
	access := network.NewAccess(netlab.Symmetric(netlab.Shape{Delay: shape.Delay}))
	far, err := network.Listen(netip.MustParseAddrPort("192.0.2.1:443"))
	must(t, err)
	p := connectOver(t, far, extensions, func(context.Context, netip.AddrPort) (net.PacketConn, error) {
		return access.Listen(netip.MustParseAddrPort("192.0.2.2:0"))
	})
	p.link = access.Link
	p.link.Set(shape)
	return p
}

// connectOver is connect for any sockets. A nil listen stands for a real one.
func connectOver(t testing.TB, far net.PacketConn, extensions Extensions, listen func(context.Context, netip.AddrPort) (net.PacketConn, error)) *pair {
	cert, err := certs.New("proxy.test")
	must(t, err)
	key, err := tls.X509KeyPair(cert.CertPEM, cert.KeyPEM)
	must(t, err)

	p := &pair{client: &end{from: clientAddr, to: originAddr}, proxy: &end{from: originAddr, to: clientAddr}}
	accepted := make(chan struct{})
	server := &carrier.Server{TLS: &tls.Config{Certificates: []tls.Certificate{key}}}
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.proxy.terms, _ = Answer(r.Header, w.Header(), AllExtensions, carrier.H3, carrier.RequestInfo(r))
		p.proxy.stream, _ = carrier.Accept(w, r)
		close(accepted)
		<-t.Context().Done()
	})
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.ServeH3(far) })
	dialer := carrier.Dialer{TLS: &tls.Config{InsecureSkipVerify: true}, ListenPacket: listen}
	p.conn, err = dialer.DialH3(t.Context(), netip.MustParseAddrPort(far.LocalAddr().String()))
	must(t, err)
	t.Cleanup(func() {
		_, _ = p.conn.Close(), server.Close()
		serving.Wait()
	})

	request := http.Header{}
	Offer(request, extensions, carrier.H3, p.conn.Info())
	var response *http.Response
	p.client.stream, response, err = p.conn.Connect(t.Context(), &url.URL{Scheme: "https", Host: "proxy.test", Path: "/"}, request)
	must(t, err)
	p.client.terms, err = Agreed(request, response.Header)
	must(t, err)
	<-accepted
	return p
}

// open connects two tunnels, and lets them measure the path.
func open(t *testing.T, shape netlab.Shape, extensions Extensions, s Settings) *pair {
	p := connect(t, shape, extensions)
	p.client.start(t, s)
	s.RetxMin, s.RetxMax, s.RTTTarget = 0, 16, netip.Addr{}
	p.proxy.start(t, s)
	time.Sleep(time.Second)
	return p
}

func (e *end) start(t *testing.T, s Settings) {
	e.Tunnel = New(e.stream, Config{
		Terms: e.terms, Settings: s, Drops: &e.drops, Deliver: e.record,
		Admit: func([]byte, *packet.Info) drop.Reason {
			e.mu.Lock()
			defer e.mu.Unlock()
			return e.refuse
		},
		Capsule: func(c wire.Capsule) error {
			e.mu.Lock()
			defer e.mu.Unlock()
			e.capsules = append(e.capsules, c)
			return nil
		},
	})
	e.ended = make(chan error, 1)
	var running sync.WaitGroup
	running.Go(func() { e.ended <- e.Run(t.Context()) })
	t.Cleanup(running.Wait)
}

func (e *end) record(packets [][]byte) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, pkt := range packets {
		var info packet.Info
		if err := packet.Parse(pkt, &info); err != nil {
			return err
		}
		if e.react != nil {
			e.react(pkt, &info)
		}
		if info.Protocol != packet.ProtoUDP || info.Fragment || len(pkt) < info.Offset+20 {
			e.others = append(e.others, slices.Clone(pkt))
			continue
		}
		body := pkt[info.Offset+8:]
		sent := time.Unix(0, int64(binary.BigEndian.Uint64(body[4:])))
		e.arrivals = append(e.arrivals, arrival{info.SrcPort, binary.BigEndian.Uint32(body), len(pkt), time.Since(sent)})
	}
	return nil
}

// take returns the packets that have arrived since the last call.
func (e *end) take() (arrivals []arrival, others [][]byte) {
	e.mu.Lock()
	defer e.mu.Unlock()
	arrivals, others, e.arrivals, e.others = e.arrivals, e.others, nil, nil
	return arrivals, others
}

// ipv4 returns a packet with Don't Fragment set.
func ipv4(from, to netip.Addr, protocol uint8, body []byte) []byte {
	pkt := slices.Concat([]byte{0x45, 0, 0, 0, 0, 0, 0x40, 0, 64, protocol, 0, 0}, from.AsSlice(), to.AsSlice(), body)
	binary.BigEndian.PutUint16(pkt[2:], uint16(len(pkt)))
	return pkt
}

// udp returns a flow's packet n, which carries the time.
func (e *end) udp(flow uint16, n uint32, size int) []byte {
	body := make([]byte, size-20)
	binary.BigEndian.PutUint16(body, flow)
	binary.BigEndian.PutUint32(body[8:], n)
	binary.BigEndian.PutUint64(body[12:], uint64(time.Now().UnixNano()))
	return ipv4(e.from, e.to, packet.ProtoUDP, body)
}

func (e *end) send(packets ...[]byte) {
	var batch []*packet.Buffer
	for _, pkt := range packets {
		b := packet.NewBuffer()
		b.Len = copy(b.Raw[packet.Headroom:], pkt)
		if err := packet.Parse(b.Bytes(), &b.Info); err != nil {
			panic(err)
		}
		batch = append(batch, b)
	}
	e.Send(batch)
}

// flow sends count packets, gap apart.
func (e *end) flow(flow uint16, count, size int, gap time.Duration) {
	for n := range count {
		e.send(e.udp(flow, uint32(n), size))
		time.Sleep(gap)
	}
}

// answerPings makes the end stand for an origin that is rtt away.
func (e *end) answerPings(rtt time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.react = func(pkt []byte, info *packet.Info) {
		if reply := packet.AppendEchoReply(nil, pkt, info, info.Dst); reply != nil {
			time.AfterFunc(rtt, func() { e.send(reply) })
		}
	}
}

// eachWay runs a test with the client sending, and with the proxy sending.
func eachWay(t *testing.T, setup func(*testing.T) *pair, test func(t *testing.T, p *pair, from, to *end)) {
	t.Parallel()
	t.Run("up", func(t *testing.T) {
		bubble(t, func(t *testing.T) { p := setup(t); test(t, p, p.client, p.proxy) })
	})
	t.Run("down", func(t *testing.T) {
		bubble(t, func(t *testing.T) { p := setup(t); test(t, p, p.proxy, p.client) })
	})
}

func near(t *testing.T, what string, got Estimate, want, slack time.Duration) {
	t.Helper()
	if !got.Known || (got.Value-want).Abs() > slack {
		t.Errorf("%s is %+v, want %v within %v", what, got, want, slack)
	}
}

func inOrder(arrivals []arrival) bool {
	next := map[uint16]uint32{}
	for _, a := range arrivals {
		if a.n < next[a.flow] {
			return false
		}
		next[a.flow] = a.n + 1
	}
	return true
}

// slowest returns the delay that a share of a flow's packets stayed within.
func slowest(arrivals []arrival, flow uint16, share float64) time.Duration {
	var delays []time.Duration
	for _, a := range arrivals {
		if a.flow == flow {
			delays = append(delays, a.delay)
		}
	}
	slices.Sort(delays)
	return delays[int(share*float64(len(delays)-1))]
}
