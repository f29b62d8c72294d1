package client

import (
	"context"
	"crypto/tls"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/defaults"
	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

func assign(addrs ...netip.Addr) (c wire.AddressAssign) {
	for _, a := range addrs {
		c.Addresses = append(c.Addresses, wire.Address{Prefix: single(a)})
	}
	return c
}

func advertise(texts ...string) wire.RouteAdvertisement {
	return wire.RouteAdvertisement{Routes: wire.Routes(prefixes(texts...), 0)}
}

func dnsConfig(server string, domains ...string) wire.DNSConfig {
	return wire.DNSConfig{
		Nameservers:     []wire.Nameserver{{ServicePriority: 1, IPv4Addresses: []netip.Addr{addr(server)}}},
		InternalDomains: domains,
	}
}

func assignDNS(configs ...wire.DNSConfig) wire.DNSAssign { return wire.DNSAssign{Configs: configs} }

// A script says how a fakeProxy behaves. The zero script assigns both families
// unprompted, advertises everything, and answers every ping.
type script struct {
	at       netip.Addr
	distance time.Duration // added to the round trip of UDP
	tls      func(*tls.Config)
	// intercept sees each request first, and returns true if it has answered.
	intercept func(http.ResponseWriter, *http.Request) bool
	// opening replaces the first capsules, unless it is nil.
	opening []wire.Capsule
	// answer returns the reply to a capsule.
	answer func(wire.Capsule) []wire.Capsule
}

type fakeProxy struct {
	script
	server *carrier.Server
	socket *netlab.Conn

	mu       sync.Mutex
	requests []*http.Request
	capsules []wire.Capsule
	packets  []packet.Info
	tunnel   *tunnel.Tunnel
	hangUp   context.CancelFunc
}

func (l *lab) serve(s script) *fakeProxy {
	if !s.at.IsValid() {
		s.at = proxy4
	}
	if s.opening == nil {
		s.opening = []wire.Capsule{assign(inner4, inner6), advertise("0.0.0.0/0", "::/0")}
	}
	p := &fakeProxy{script: s}
	p.server = &carrier.Server{TLS: &tls.Config{Certificates: []tls.Certificate{l.cert.TLS}}, Handler: p, ResetKey: [32]byte{1}}
	if s.tls != nil {
		s.tls(p.server.TLS)
	}
	at := netip.AddrPortFrom(s.at, 443)
	var err error
	p.socket, err = l.network.NewAccess(netlab.Symmetric(netlab.Shape{Delay: s.distance / 2})).Listen(at)
	must(l.t, err)
	listener := l.listenTCP(at.String())
	go func() { _ = p.server.ServeH3(p.socket) }()
	go func() { _ = p.server.ServeTLS(listener) }()
	l.t.Cleanup(func() { _ = p.server.Close() })
	return p
}

// kill ends the proxy without a word over UDP.
func (p *fakeProxy) kill() {
	_ = p.socket.Close()
	_ = p.server.Close()
}

func (p *fakeProxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	record(p, &p.requests, r)
	if p.intercept != nil && p.intercept(w, r) {
		return
	}
	if r.Method == http.MethodHead {
		wire.SetTransportInfo(w.Header(), carrier.RequestInfo(r))
		return
	}
	transport := map[int]carrier.Transport{1: carrier.H1, 2: carrier.H2, 3: carrier.H3}[r.ProtoMajor]
	terms, err := tunnel.Answer(r.Header, w.Header(), tunnel.AllExtensions, transport, carrier.RequestInfo(r))
	if err != nil {
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	stream, err := carrier.Accept(w, r)
	if err != nil {
		return
	}
	var t *tunnel.Tunnel
	t = tunnel.New(stream, tunnel.Config{
		Terms: terms, Settings: tunnel.Settings{RetxMax: defaults.RetxMax}, Drops: new(drop.Counters),
		Admit:   func([]byte, *packet.Info) drop.Reason { return drop.None },
		Deliver: func(packets [][]byte) error { return p.echo(t, packets) },
		Capsule: func(c wire.Capsule) error {
			if record(p, &p.capsules, c); p.answer != nil {
				t.SendCapsules(p.answer(c)...)
			}
			return nil
		},
	})
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	p.mu.Lock()
	if p.hangUp != nil {
		p.hangUp() // the new tunnel takes over
	}
	p.tunnel, p.hangUp = t, cancel
	p.mu.Unlock()
	t.SendCapsules(p.opening...)
	_ = t.Run(ctx)
}

func (p *fakeProxy) echo(t *tunnel.Tunnel, packets [][]byte) error {
	for _, pkt := range packets {
		var info packet.Info
		if err := packet.Parse(pkt, &info); err != nil {
			return err
		}
		record(p, &p.packets, info)
		if reply := packet.AppendEchoReply(nil, pkt, &info, info.Dst); reply != nil {
			t.Send([]*packet.Buffer{bufferOf(reply)})
		}
	}
	return nil
}

func bufferOf(pkt []byte) *packet.Buffer {
	b := packet.NewBuffer()
	b.Len = copy(b.Raw[packet.Headroom:], pkt)
	if err := packet.Parse(b.Bytes(), &b.Info); err != nil {
		panic(err)
	}
	return b
}

func record[T any](p *fakeProxy, list *[]T, item T) {
	p.mu.Lock()
	defer p.mu.Unlock()
	*list = append(*list, item)
}

func recorded[T any](p *fakeProxy, list *[]T) []T {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(*list)
}

// capsulesOf returns the client's capsules of one type.
func capsulesOf[C wire.Capsule](p *fakeProxy) (list []C) {
	for _, c := range recorded(p, &p.capsules) {
		if c, ok := c.(C); ok {
			list = append(list, c)
		}
	}
	return list
}

// asked returns the requests with, or without, the method HEAD.
func (p *fakeProxy) asked(head bool) []*http.Request {
	return slices.DeleteFunc(recorded(p, &p.requests), func(r *http.Request) bool { return (r.Method == http.MethodHead) != head })
}

func (p *fakeProxy) connects() []*http.Request { return p.asked(false) }

func (p *fakeProxy) latest() (*tunnel.Tunnel, context.CancelFunc) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.tunnel, p.hangUp
}

// say sends capsules on the latest tunnel, and gives them time to take effect.
func (p *fakeProxy) say(capsules ...wire.Capsule) {
	t, _ := p.latest()
	t.SendCapsules(capsules...)
	time.Sleep(2 * labRTT)
}

func (p *fakeProxy) inject(pkt []byte) {
	t, _ := p.latest()
	t.Send([]*packet.Buffer{bufferOf(pkt)})
}

func (p *fakeProxy) endStream() {
	_, hangUp := p.latest()
	hangUp()
}

// refuse answers every request with a status.
func refuse(code int, status wire.ProxyStatus) func(http.ResponseWriter, *http.Request) bool {
	return func(w http.ResponseWriter, _ *http.Request) bool {
		if status.Error != "" {
			wire.SetProxyStatus(w.Header(), status)
		}
		w.WriteHeader(code)
		return true
	}
}
