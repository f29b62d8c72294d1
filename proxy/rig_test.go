package proxy

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/invite"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	patience = 20 * time.Second
	anywhere = "/.well-known/masque/ip/*/*/"
)

var (
	origin4 = netip.MustParseAddr("198.51.100.2")
	origin6 = netip.MustParseAddr("2001:db8::2")

	lastMile = netlab.Symmetric(netlab.Shape{Delay: time.Millisecond})
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func addr(text string) netip.Addr { return netip.MustParseAddr(text) }

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

func receive[T any](t *testing.T, what string, c <-chan T) (v T) {
	t.Helper()
	select {
	case v = <-c:
	case <-time.After(patience):
		t.Fatalf("waited in vain for %s", what)
	}
	return v
}

// pass lets virtual time pass, and all that it sets off.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// device stands in for the kernel.
type device struct {
	toProxy, fromProxy chan []byte
	closed             chan struct{}
}

func newDevice() *device {
	return &device{make(chan []byte, 64), make(chan []byte, 1024), make(chan struct{})}
}

func (*device) Name() string   { return "test0" }
func (*device) BatchSize() int { return 8 }
func (d *device) Close() error { close(d.closed); return nil }

func (d *device) Read(bufs [][]byte, sizes []int, offset int) (n int, err error) {
	for ; n == 0 || n < len(bufs) && len(d.toProxy) > 0; n++ {
		select {
		case pkt, ok := <-d.toProxy:
			if !ok {
				return 0, errors.New("it was unplugged")
			}
			sizes[n] = copy(bufs[n][offset:], pkt)
		case <-d.closed:
			return 0, os.ErrClosed
		}
	}
	return n, nil
}

func (d *device) Write(packets [][]byte) error {
	for _, pkt := range packets {
		d.fromProxy <- bytes.Clone(pkt)
	}
	return nil
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// A rig is a proxy whose users are "one" and "two", unless its Config has a
// StateDir or others. A user's token is the name and "-token".
type rig struct {
	*Proxy
	t       *testing.T
	dev     *device
	log     logBuffer
	network *netlab.Network // nil for loopback
	access  *netlab.Access
	tls     *tls.Config
	stop    context.CancelFunc
	stopped func() error
}

// simulate runs a test on a network in memory, in virtual time.
func simulate(t *testing.T, cfg Config, test func(*testing.T, *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, newRig(t, cfg, netlab.NewNetwork())) })
}

func newRig(t *testing.T, cfg Config, network *netlab.Network) *rig {
	t.Helper()
	r := &rig{t: t, dev: newDevice(), network: network}
	cfg.Device, cfg.Logger, cfg.Listen = r.dev, slog.New(slog.NewTextHandler(&r.log, nil)), "127.0.0.1:0"
	if cfg.StateDir == "" && cfg.Users == nil {
		cfg.Users = []User{{Name: "one", Token: "one-token"}, {Name: "two", Token: "two-token"}}
	}
	var err error
	if network != nil {
		r.access = network.NewAccess(lastMile)
		cfg.PacketConn, err = network.Listen(netip.MustParseAddrPort("192.0.2.1:443"))
		must(t, err)
	}
	r.Proxy, err = Listen(cfg)
	must(t, err)
	r.tls = &tls.Config{InsecureSkipVerify: true, VerifyConnection: func(s tls.ConnectionState) error {
		if pin := invite.PinOf(s.PeerCertificates[0]).String(); pin != r.Pin() {
			return fmt.Errorf("the proxy shows %s, and says %s", pin, r.Pin())
		}
		return nil
	}}
	ctx, stop := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- r.Serve(ctx) }()
	r.stop, r.stopped = stop, sync.OnceValue(func() error { return <-served })
	t.Cleanup(func() {
		stop()
		if err := r.stopped(); t.Failed() {
			t.Logf("Serve returned %v, and logged:\n%s", err, &r.log)
		}
	})
	return r
}

// restart stops the proxy, and starts another in its place.
func (r *rig) restart(cfg Config) *rig {
	r.t.Helper()
	r.stop()
	must(r.t, r.stopped())
	return newRig(r.t, cfg, r.network)
}

func (r *rig) dial(transport carrier.Transport) (conn carrier.Conn, err error) {
	d := carrier.Dialer{TLS: r.tls}
	if r.network != nil {
		d.ListenPacket = func(context.Context, netip.AddrPort) (net.PacketConn, error) {
			return r.access.Listen(netip.MustParseAddrPort("192.0.2.2:0"))
		}
	}
	if transport == carrier.H3 {
		conn, err = d.DialH3(r.t.Context(), r.Addr())
	} else {
		conn, err = d.DialTLS(r.t.Context(), transport, r.Addr().String(), nil)
	}
	if err == nil {
		r.t.Cleanup(func() { conn.Close() })
	}
	return conn, err
}

// An ask is a request for a tunnel.
type ask struct {
	user   string
	path   string // anywhere, if empty
	via    carrier.Transport
	header http.Header
}

// again is the ask of a client that comes back for g's addresses.
func (a ask) again(g *guest, client string) ask {
	a.header = http.Header{wire.HeaderClient: {client}}
	if g != nil {
		wire.SetPrefixes(a.header, wire.HeaderAddresses, []netip.Prefix{netip.PrefixFrom(g.v4, 32), netip.PrefixFrom(g.v6, 128)})
	}
	return a
}

func (a ask) request() (*url.URL, http.Header) {
	if a.path == "" {
		a.path = anywhere
	}
	u, _ := url.Parse("https://proxy.example" + a.path)
	h := http.Header{}
	for name, values := range a.header {
		h[http.CanonicalHeaderKey(name)] = values
	}
	if a.user != "" {
		h.Set("Authorization", "Bearer "+a.user+"-token")
	}
	return u, h
}

func (r *rig) connect(a ask) (*guest, error) {
	conn, err := r.dial(a.via)
	if err != nil {
		return &guest{}, err
	}
	g := &guest{t: r.t, conn: conn, capsules: make(chan wire.Capsule, 2048), packets: make(chan []byte, 1024), ended: make(chan struct{})}
	u, h := a.request()
	if g.stream, g.response, err = conn.Connect(r.t.Context(), u, h); err == nil {
		go g.readStream()
		if g.stream.Datagrams() != nil {
			go g.readDatagrams()
		}
	}
	return g, err
}

// join opens a tunnel, and waits for its addresses.
func (r *rig) join(a ask) *guest {
	r.t.Helper()
	g, err := r.connect(a)
	must(r.t, err)
	for {
		c := receive(r.t, "an assignment", g.capsules)
		if g.greeting = append(g.greeting, c); g.assign(c) {
			return g
		}
	}
}

// refused expects a status, and a Proxy-Status that contains cause.
func (r *rig) refused(a ask, status int, cause string) *http.Response {
	r.t.Helper()
	g, err := r.connect(a)
	if no, ok := errors.AsType[*carrier.StatusError](err); !ok || no.Code != status || !strings.Contains(no.ProxyStatus, cause) {
		r.t.Fatalf("%+v: got %v, want %d with %q", a, err, status, cause)
	}
	g.conn.Close()
	return g.response
}

// gets expects the next packet that reaches the device.
func (r *rig) gets(want []byte) {
	r.t.Helper()
	if got := receive(r.t, "a packet at the device", r.dev.fromProxy); !bytes.Equal(got, want) {
		r.t.Fatalf("the device got %x, want %x", got, want)
	}
}

// carries checks that packets pass both ways, and that no earlier one is waiting.
func (r *rig) carries(g *guest, local, remote netip.Addr) {
	r.t.Helper()
	g.send(udp(local, remote))
	r.gets(udp(local, remote))
	r.dev.toProxy <- udp(remote, local)
	g.gets(udp(remote, local))
}
