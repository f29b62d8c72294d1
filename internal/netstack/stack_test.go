package netstack_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/devlink"
	"github.com/tunnelctl/tunnelctl/internal/netstack"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	near4, near6 = netip.MustParseAddr("100.96.0.2"), netip.MustParseAddr("fd00::2")
	far4, far6   = netip.MustParseAddr("198.51.100.2"), netip.MustParseAddr("2001:db8::2")
	anyEcho      = netip.AddrPortFrom(netip.Addr{}, 7)
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newStack(t *testing.T, drops *drop.Counters, addresses ...netip.Addr) *netstack.Stack {
	s := netstack.New(netstack.Config{Drops: drops})
	t.Cleanup(func() { s.Close() })
	if err := s.SetAddresses(addresses); err != nil {
		t.Fatal(err)
	}
	return s
}

// echoPair returns a stack that reaches a TCP and UDP echo server over a link.
func echoPair(t *testing.T, shape netlab.Shape) (*netstack.Stack, *netlab.Link) {
	near, far := newStack(t, nil, near4, near6), newStack(t, nil, far4, far6)
	distant := devlink.Behind(far, netlab.Symmetric(shape))
	t.Cleanup(devlink.Join(near, distant))
	listener, socket := must(far.Listen(anyEcho)), must(far.ListenPacket(anyEcho))
	go func() {
		for {
			c, err := listener.Accept()
			if err != nil {
				return
			}
			go func() { _, _ = io.Copy(c, c); c.Close() }()
		}
	}()
	go func() {
		for buf := make([]byte, 1<<16); ; {
			n, from, err := socket.ReadFrom(buf)
			if err != nil {
				return
			}
			_, _ = socket.WriteTo(buf[:n], from)
		}
	}()
	return near, distant.Link
}

func dialEcho(t *testing.T, s *netstack.Stack, network string, to netip.Addr) net.Conn {
	t.Helper()
	c, err := s.DialContext(t.Context(), network, netip.AddrPortFrom(to, 7).String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	_ = c.SetDeadline(time.Now().Add(time.Minute))
	return c
}

func checkEcho(t *testing.T, c net.Conn, size int) {
	t.Helper()
	sent, got := make([]byte, size), make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	go func() { _, _ = c.Write(sent) }()
	if _, err := io.ReadFull(c, got); err != nil || !bytes.Equal(got, sent) {
		t.Fatalf("echo of %d bytes: equal %v, error %v", size, bytes.Equal(got, sent), err)
	}
}

func readPacket(t *testing.T, s *netstack.Stack) ([]byte, packet.Info) {
	t.Helper()
	bufs, sizes := [][]byte{make([]byte, 1600)}, []int{0}
	must(s.Read(bufs, sizes, 16))
	pkt := bufs[0][16:][:sizes[0]]
	var info packet.Info
	if err := packet.Parse(pkt, &info); err != nil {
		t.Fatal(err)
	}
	return pkt, info
}

func TestCarriesTCPAndUDPOverBothFamilies(t *testing.T) {
	s, _ := echoPair(t, netlab.Shape{MTU: 1500})
	for _, to := range []netip.Addr{far4, far6} {
		checkEcho(t, dialEcho(t, s, "tcp", to), 2<<20+1)
		for _, size := range []int{1, 1400, 20000} {
			checkEcho(t, dialEcho(t, s, "udp", to), size)
		}
	}
}

func TestTCPRecoversFromLoss(t *testing.T) {
	s, link := echoPair(t, netlab.Shape{Delay: time.Millisecond})
	c := dialEcho(t, s, "tcp", far4)
	link.Set(netlab.Shape{Delay: time.Millisecond, Loss: 0.02})
	checkEcho(t, c, 500_000)
	if link.Stats(netlab.Up).Lost == 0 {
		t.Error("the link lost nothing")
	}
}

func TestLowerMTUAppliesToOpenConnections(t *testing.T) {
	s, link := echoPair(t, netlab.Shape{})
	var largest atomic.Int64
	link.Tap(func(d netlab.Direction, pkt []byte) {
		if d == netlab.Up {
			largest.Store(max(largest.Load(), int64(len(pkt))))
		}
	})
	c := dialEcho(t, s, "tcp", far4)
	checkEcho(t, c, 50_000)
	if n := largest.Load(); n < 1450 {
		t.Errorf("largest packet at MTU 1500: %d bytes", n)
	}
	s.SetMTU(1001)
	largest.Store(0)
	checkEcho(t, c, 50_000)
	if n := largest.Load(); n != 1001 {
		t.Errorf("largest packet at MTU 1001: %d bytes", n)
	}
}

func TestChangeOfAddressEndsOnlyItsConnections(t *testing.T) {
	s, _ := echoPair(t, netlab.Shape{})
	old, kept := dialEcho(t, s, "tcp", far4), dialEcho(t, s, "tcp", far6)
	next := near4.Next()
	if err := s.SetAddresses([]netip.Addr{near6, next}); err != nil {
		t.Fatal(err)
	}
	if _, err := old.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNABORTED) {
		t.Errorf("read from the old address: %v", err)
	}
	checkEcho(t, kept, 1000)
	if got := dialEcho(t, s, "tcp", far4).LocalAddr().(*net.TCPAddr).AddrPort().Addr(); got != next {
		t.Errorf("new connection comes from %v", got)
	}
	if s.SetAddresses([]netip.Addr{{}}) == nil {
		t.Error("the zero address was accepted")
	}
}

func TestDialFailsWithTheReasonThatICMPGives(t *testing.T) {
	for _, to := range []netip.Addr{far4, far6} {
		for why, want := range map[drop.Reason]error{drop.Prohibited: syscall.EACCES, drop.NoRoute: syscall.ENETUNREACH} {
			s := newStack(t, nil, near4, near6)
			failed := make(chan error)
			go func() {
				_, err := s.DialTCP(t.Context(), netip.AddrPortFrom(to, 80))
				failed <- err
			}()
			syn, info := readPacket(t, s)
			_ = s.Write([][]byte{packet.AppendUnreachable(nil, syn, &info, why)})
			if err := <-failed; !errors.Is(err, want) {
				t.Errorf("%v, %v: got %v, want %v", to, why, err, want)
			}
		}
	}
}

func TestErrorsMatchThoseOfPackageNet(t *testing.T) {
	s, _ := echoPair(t, netlab.Shape{})
	closedPort := netip.AddrPortFrom(far4, 9)
	if _, err := s.DialTCP(t.Context(), closedPort); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("TCP to a closed port: %v", err)
	}
	buf, u := make([]byte, 1), must(s.DialUDP(closedPort))
	_ = u.SetDeadline(time.Now().Add(time.Minute))
	must(u.Write(buf))
	if _, err := u.Read(buf); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("UDP to a closed port: %v", err)
	}
	for _, network := range []string{"tcp", "udp"} {
		c := dialEcho(t, s, network, far4)
		_ = c.SetReadDeadline(time.Now())
		if _, err := c.Read(buf); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("%s read past its deadline: %v", network, err)
		}
		_ = c.SetReadDeadline(time.Time{})
		go c.Close()
		if _, err := c.Read(buf); !errors.Is(err, net.ErrClosed) {
			t.Errorf("%s read during Close: %v", network, err)
		}
	}
	s.Close()
	if _, err := s.Read([][]byte{buf}, []int{0}, 0); !errors.Is(err, os.ErrClosed) {
		t.Errorf("device read after Close: %v", err)
	}
	if _, err := s.DialTCP(t.Context(), closedPort); !errors.Is(err, net.ErrClosed) {
		t.Errorf("dial after Close: %v", err)
	}
}

func TestDatagramWritersWaitForTheReader(t *testing.T) {
	var drops drop.Counters
	s := newStack(t, &drops, near4)
	c := dialEcho(t, s, "udp", far4)
	written := 0
	for ; written < 1000; written++ {
		_ = c.SetWriteDeadline(time.Now().Add(300 * time.Millisecond))
		if _, err := c.Write([]byte{byte(written)}); errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
	}
	if written == 0 || written == 1000 {
		t.Fatalf("%d writes went through with no reader", written)
	}
	_ = c.SetWriteDeadline(time.Time{})
	go func() {
		for i := written; i < 20000; i++ {
			_, _ = c.Write([]byte{byte(i)})
		}
	}()
	for i := range 20000 {
		if pkt, _ := readPacket(t, s); pkt[len(pkt)-1] != byte(i) {
			t.Fatalf("datagram %d is missing; drops: %v", i, drops.Snapshot())
		}
	}
}

// The device's reader writes ICMP errors to it, so Write must never wait for Read.
func TestWriteWithNoReaderDropsAndCounts(t *testing.T) {
	var drops drop.Counters
	s := newStack(t, &drops, near4)
	const pings = 10000
	for i := range pings {
		_ = s.Write([][]byte{packet.AppendEchoRequest(nil, far4, near4, 1, uint16(i))})
	}
	dropped := int(drops.Count(drop.QueueFull))
	if dropped == 0 {
		t.Fatal("the queue has no bound")
	}
	for range pings - dropped {
		readPacket(t, s)
	}
}

func TestCountsWhatASocketHasNoRoomFor(t *testing.T) {
	var drops drop.Counters
	from, to := newStack(t, nil, near4), newStack(t, &drops, far4)
	must(to.ListenPacket(anyEcho))
	must(dialEcho(t, from, "udp", far4).Write(make([]byte, 1400)))
	pkt, _ := readPacket(t, from)
	for range 1000 {
		_ = to.Write([][]byte{pkt, pkt[:10]})
	}
	if got := drops.Snapshot(); got["receive_full"] == 0 || got["malformed"] != 1000 {
		t.Errorf("drops: %v", got)
	}
}
