package userspace

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/net/dns/dnsmessage"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/netlab/devlink"
	"github.com/tunnelctl/tunnelctl/tun"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// Only a stack in this process has these addresses.
var (
	client4, client6 = netip.MustParseAddr("100.96.0.2"), netip.MustParseAddr("fd00::2")
	origin4, origin6 = netip.MustParseAddr("198.51.100.2"), netip.MustParseAddr("2001:db8::2")
	origin64         = netip.MustParseAddr("64:ff9b::198.51.100.2")
)

const patience = time.Minute

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func port(p uint16) netip.AddrPort { return netip.AddrPortFrom(netip.Addr{}, p) }

// world is a Host joined to an origin that echoes on port 7 and answers DNS.
type world struct {
	*Host
	origin *tun.Stack
	dns    *nameServer
	drops  drop.Counters
}

func newWorld(t *testing.T, cfg Config) *world {
	w := &world{origin: tun.NewStack()}
	cfg.Drops = &w.drops
	w.Host = must(Start(cfg))
	t.Cleanup(devlink.Join(w.Host, w.origin))
	if err := w.origin.SetAddresses([]netip.Addr{origin4, origin6, origin64}); err != nil {
		t.Fatal(err)
	}
	w.configure(t, Network{Addresses: []netip.Addr{client4, client6}, DNS: []netip.Addr{origin4}, Search: []string{"test"}})
	serveTCP(t, must(w.origin.Listen(port(7))), echo)
	serveUDP(t, must(w.origin.ListenPacket(port(7))), bytes.Clone)
	w.dns = serveDNS(t, must(w.origin.ListenPacket(port(53))), must(w.origin.Listen(port(53))))
	return w
}

func (w *world) configure(t *testing.T, n Network) {
	if err := w.Configure(n); err != nil {
		t.Fatal(err)
	}
}

// local connects to the i-th listener.
func (w *world) local(t *testing.T, network string, i int) net.Conn {
	return open(t, must(net.Dial(network, w.Listeners()[i].Addr.String())))
}

func open(t *testing.T, c net.Conn) net.Conn {
	t.Cleanup(func() { c.Close() })
	_ = c.SetDeadline(time.Now().Add(patience))
	return c
}

func echo(c net.Conn) { _, _ = io.Copy(c, c) }

func serveTCP(t *testing.T, l net.Listener, serve func(net.Conn)) {
	t.Cleanup(func() { l.Close() })
	go func() {
		for {
			c, err := l.Accept()
			if err != nil {
				return
			}
			go func() { serve(c); c.Close() }()
		}
	}()
}

func serveUDP(t *testing.T, socket net.PacketConn, answer func([]byte) []byte) {
	t.Cleanup(func() { socket.Close() })
	go func() {
		for buf := make([]byte, maxDatagram); ; {
			n, from, err := socket.ReadFrom(buf)
			if err != nil {
				return
			}
			if reply := answer(buf[:n]); reply != nil {
				_, _ = socket.WriteTo(reply, from)
			}
		}
	}()
}

func noise(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

// checkStream sends size bytes and a FIN to an echo server, and expects both back.
func checkStream(t *testing.T, c net.Conn, size int) {
	t.Helper()
	sent := noise(size)
	go func() {
		_, _ = c.Write(sent)
		_ = c.(interface{ CloseWrite() error }).CloseWrite()
	}()
	if got, err := io.ReadAll(c); err != nil || !bytes.Equal(got, sent) {
		t.Fatalf("echo of %d bytes: got %d, error %v", size, len(got), err)
	}
}

func checkDatagram(t *testing.T, c net.Conn, sent, want []byte) {
	t.Helper()
	must(c.Write(sent))
	got := make([]byte, maxDatagram)
	if n, err := c.Read(got); err != nil || !bytes.Equal(got[:n], want) {
		t.Fatalf("got %d bytes %.40q, want %d bytes %.40q; error %v", n, got[:n], len(want), want, err)
	}
}

// nameServer knows the origin by any name under .test. A few first labels make it misbehave.
type nameServer struct {
	mu    sync.Mutex
	asked map[string]int
}

func serveDNS(t *testing.T, socket net.PacketConn, l net.Listener) *nameServer {
	s := &nameServer{asked: map[string]int{}}
	serveUDP(t, socket, func(query []byte) []byte { return s.answer(query, true) })
	serveTCP(t, l, func(c net.Conn) {
		buf := make([]byte, 512)
		n, _ := io.ReadAtLeast(c, buf, 2)
		reply := s.answer(buf[2:n], false)
		_, _ = c.Write(append(be.AppendUint16(nil, uint16(len(reply))), reply...))
	})
	return s
}

func (s *nameServer) count(name string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.asked[name]
}

func (s *nameServer) answer(query []byte, overUDP bool) []byte {
	var m dnsmessage.Message
	if m.Unpack(query) != nil {
		return nil
	}
	q := m.Questions[0]
	name := q.Name.String()
	s.mu.Lock()
	s.asked[name]++
	s.mu.Unlock()
	m.Response = true
	h := dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class, TTL: 60}
	switch label, _, _ := strings.Cut(name, "."); {
	case !strings.HasSuffix(name, ".test.") || label == "missing":
		m.RCode = dnsmessage.RCodeNameError
	case label == "broken":
		m.RCode = dnsmessage.RCodeServerFailure
	case label == "lossy" && s.count(name) == 1, label == "deaf6" && q.Type == dnsmessage.TypeAAAA:
		return nil
	case label == "long" && overUDP:
		m.Truncated = true
	case q.Type == dnsmessage.TypeAAAA:
		m.Answers = []dnsmessage.Resource{{Header: h, Body: &dnsmessage.AAAAResource{AAAA: origin6.As16()}}}
	case label == "dead4":
		m.Answers = []dnsmessage.Resource{{Header: h, Body: &dnsmessage.AResource{A: origin4.Next().As4()}}}
	default:
		m.Answers = []dnsmessage.Resource{{Header: h, Body: &dnsmessage.AResource{A: origin4.As4()}}}
	}
	return must(m.Pack())
}
