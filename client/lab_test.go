package client

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/certs"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/platform"
	"github.com/tunnelctl/tunnelctl/tun"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	labRTT   = 20 * time.Millisecond
	labToken = "secret-token"
	labName  = "vpn.example.net"
)

var (
	addr = netip.MustParseAddr

	proxy4, proxy6   = addr("192.0.2.1"), addr("2001:db8:1::1")
	inner4, inner6   = addr("100.96.0.2"), addr("fd00::2")
	origin4, origin6 = addr("198.51.100.2"), addr("2001:db8:2::2")
)

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantList[T comparable](t *testing.T, what string, got, want []T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// A lab runs a real Client in virtual time, between a fake host and scripted proxies.
type lab struct {
	*Client
	t       *testing.T
	network *netlab.Network
	cert    *certs.Cert
	machine *fakeHost
	config  Config

	// mile is the last mile that new sockets open behind.
	mile    atomic.Pointer[netlab.Access]
	sockets atomic.Int64

	mu        sync.Mutex
	listeners map[string]*memoryListener
	pings     uint16
}

func inLab(t *testing.T, test func(*testing.T, *lab)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		l := &lab{t: t, network: netlab.NewNetwork(), machine: newFakeHost(), listeners: map[string]*memoryListener{}}
		l.cert = l.newCert(labName, proxy4.String(), proxy6.String(), "192.0.2.3")
		l.newMile()
		l.config = Config{
			Endpoints: []string{proxy4.String()}, CA: l.cert.CertPEM, Token: labToken,
			ListenPacket: l.listenPacket, DialTCP: l.dialTCP,
		}
		// Time stops with the test, so whatever waits for a timer has to end before it.
		t.Cleanup(func() { time.Sleep(time.Minute) })
		test(t, l)
	})
}

func (l *lab) newCert(name string, more ...string) *certs.Cert {
	cert, err := certs.New(name, more...)
	must(l.t, err)
	return cert
}

func (l *lab) newMile() {
	l.mile.Store(l.network.NewAccess(netlab.Symmetric(netlab.Shape{Delay: labRTT / 2})))
}

// dropUDP blocks or unblocks the last mile for all but TCP.
func (l *lab) dropUDP(drop bool) { l.mile.Load().Set(netlab.Shape{Delay: labRTT / 2, Outage: drop}) }

func (l *lab) listenPacket(_ context.Context, remote netip.AddrPort) (net.PacketConn, error) {
	l.sockets.Add(1)
	local := addr("192.0.2.2")
	if remote.Addr().Is6() {
		local = addr("2001:db8:1::2")
	}
	return l.mile.Load().Listen(netip.AddrPortFrom(local, 0))
}

// dialTCP gets no answer where nothing listens.
func (l *lab) dialTCP(ctx context.Context, _, address string) (net.Conn, error) {
	l.sockets.Add(1)
	time.Sleep(labRTT)
	l.mu.Lock()
	listener := l.listeners[address]
	l.mu.Unlock()
	if listener == nil {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	ours, theirs := bufferedPipe()
	select {
	case listener.conns <- theirs:
		return ours, nil
	case <-listener.closed:
		_, _ = ours.Close(), theirs.Close()
		return nil, syscall.ECONNREFUSED
	}
}

func (l *lab) listenTCP(address string) net.Listener {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.listeners[address] = &memoryListener{conns: make(chan net.Conn), closed: make(chan struct{})}
	return l.listeners[address]
}

// begin starts the client, and returns how its first attempt ends.
func (l *lab) begin() error {
	l.t.Helper()
	c, err := start(l.config, func(*Client) (host, error) { return l.machine, nil })
	must(l.t, err)
	l.Client = c
	l.t.Cleanup(func() { must(l.t, c.Close()) })
	return c.Wait(l.t.Context())
}

// up starts the client, and returns how long it took until a ping came back.
func (l *lab) up() time.Duration {
	l.t.Helper()
	began := time.Now()
	must(l.t, l.begin())
	l.within(time.Second, "the first ping", l.flows)
	return time.Since(began)
}

func (l *lab) within(limit time.Duration, what string, ok func() bool) {
	l.t.Helper()
	deadline := time.Now().Add(limit)
	for !ok() && time.Now().Before(deadline) {
		time.Sleep(10 * time.Millisecond)
	}
	if !time.Now().Before(deadline) {
		l.t.Fatalf("waited %v for %s; status: %+v", limit, what, l.Status())
	}
}

// exchange sends a packet from the host, and returns the first that comes back in a few round trips.
func (l *lab) exchange(pkt []byte) []byte {
	d := l.machine.current()
	for len(d.written) > 0 {
		<-d.written
	}
	d.toRead <- pkt
	return d.next()
}

func (l *lab) ping(from, to netip.Addr) bool {
	l.pings++
	reply := l.exchange(packet.AppendEchoRequest(nil, from, to, 1, l.pings))
	var info packet.Info
	if packet.Parse(reply, &info) != nil {
		return false
	}
	_, _, isReply, ok := packet.Echo(reply, &info)
	return ok && isReply && info.Src == to
}

func (l *lab) flows() bool { return l.ping(inner4, origin4) }

func (l *lab) flowsOver(t Transport) func() bool {
	return func() bool { return l.flows() && l.Status().Transport == t }
}

// A fakeHost remembers the states that it was given.
type fakeHost struct {
	bareHost
	changes chan platform.Event

	mu      sync.Mutex
	states  []platform.ClientState
	devices []*fakeDevice
	refuse  func(platform.ClientState) error
	lifted  bool // it was closed with its kill switch
}

func newFakeHost() *fakeHost { return &fakeHost{changes: make(chan platform.Event, 1)} }

func (h *fakeHost) canRemake() bool               { return true }
func (h *fakeHost) events() <-chan platform.Event { return h.changes }

func (h *fakeHost) openDevice() (tun.Device, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.devices = append(h.devices, newFakeDevice())
	return h.devices[len(h.devices)-1], nil
}

func (h *fakeHost) current() *fakeDevice {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.devices[len(h.devices)-1]
}

func (h *fakeHost) apply(l layout) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.refuse != nil {
		if err := h.refuse(l.ClientState); err != nil {
			return err
		}
	}
	h.states = append(h.states, l.ClientState)
	return nil
}

func (h *fakeHost) close(keepKillSwitch bool) error {
	h.lifted = !keepKillSwitch
	return nil
}

func (h *fakeHost) refuseWith(refuse func(platform.ClientState) error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.refuse = refuse
}

func (h *fakeHost) history() []platform.ClientState {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.states)
}

func (h *fakeHost) state() platform.ClientState {
	states := h.history()
	return states[len(states)-1]
}

type fakeDevice struct {
	toRead, written chan []byte
	failing         atomic.Bool
	closed          chan struct{}
	closing         sync.Once
}

func newFakeDevice() *fakeDevice {
	return &fakeDevice{toRead: make(chan []byte, 64), written: make(chan []byte, 1024), closed: make(chan struct{})}
}

func (*fakeDevice) BatchSize() int { return 1 }
func (*fakeDevice) Name() string   { return "fake0" }

func (d *fakeDevice) Close() error {
	d.closing.Do(func() { close(d.closed) })
	return nil
}

func (d *fakeDevice) Read(bufs [][]byte, sizes []int, offset int) (int, error) {
	select {
	case pkt := <-d.toRead:
		sizes[0] = copy(bufs[0][offset:], pkt)
		return 1, nil
	case <-d.closed:
		return 0, os.ErrClosed
	}
}

func (d *fakeDevice) Write(packets [][]byte) error {
	if d.failing.Load() {
		return syscall.ENOBUFS
	}
	for _, pkt := range packets {
		select {
		case d.written <- slices.Clone(pkt):
		default:
			return errors.New("the test reads too little")
		}
	}
	return nil
}

func (d *fakeDevice) next() []byte {
	select {
	case pkt := <-d.written:
		return pkt
	case <-time.After(8 * labRTT):
		return nil
	}
}

type memoryListener struct {
	conns   chan net.Conn
	closed  chan struct{}
	closing sync.Once
}

func (*memoryListener) Addr() net.Addr { return &net.TCPAddr{} }

func (l *memoryListener) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return nil
}

func (l *memoryListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

// bufferedPipe is net.Pipe with the lab's delay, and with room so that both ends can write at once.
func bufferedPipe() (net.Conn, net.Conn) {
	type chunk struct {
		data []byte
		due  time.Time
	}
	carry := func(to, from net.Conn) {
		chunks := make(chan chunk, 4096)
		go func() {
			defer to.Close()
			for c := range chunks {
				time.Sleep(time.Until(c.due))
				_, _ = to.Write(c.data)
			}
		}()
		defer close(chunks)
		for buf := make([]byte, 32<<10); ; {
			n, err := from.Read(buf)
			if err != nil {
				return
			}
			chunks <- chunk{slices.Clone(buf[:n]), time.Now().Add(labRTT / 2)}
		}
	}
	a, nearA := net.Pipe()
	b, nearB := net.Pipe()
	go carry(nearB, nearA)
	go carry(nearA, nearB)
	return a, b
}

// splice joins two connections until either ends.
func splice(a, b net.Conn) {
	go func() {
		_, _ = io.Copy(a, b)
		_ = a.Close()
	}()
	_, _ = io.Copy(b, a)
	_ = b.Close()
}
