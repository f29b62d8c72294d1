package udp

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"
)

func listen(t *testing.T, network, address string, warn func(string)) *Conn {
	t.Helper()
	c, err := Listen(t.Context(), network, address, nil, warn)
	if err != nil && network == "udp6" {
		t.Skip("no IPv6 loopback:", err)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	_ = c.SetReadBuffer(1 << 20)
	_ = c.SetReadDeadline(time.Now().Add(time.Minute))
	return c
}

func addrPort(c *Conn) netip.AddrPort { return c.LocalAddr().(*net.UDPAddr).AddrPort() }

// numbered returns packets of the given sizes, each filled with its index.
func numbered(sizes ...int) [][]byte {
	packets := make([][]byte, len(sizes))
	for i, size := range sizes {
		packets[i] = bytes.Repeat([]byte{byte(i)}, size)
	}
	return packets
}

func expect(t *testing.T, c *Conn, packets ...[]byte) (from net.Addr) {
	t.Helper()
	buf := make([]byte, 2000)
	for i, want := range packets {
		n, addr, err := c.ReadFrom(buf)
		if err != nil || !bytes.Equal(buf[:n], want) {
			t.Fatalf("packet %d: got %d bytes %.1x, want %d bytes %.1x; error %v", i, n, buf[:n], len(want), want, err)
		}
		from = addr
	}
	return from
}

func send(t *testing.T, c *Conn, to net.Addr, packets ...[]byte) {
	t.Helper()
	for _, p := range packets {
		if n, err := c.WriteTo(p, to); n != len(p) || err != nil {
			t.Fatalf("wrote %d of %d bytes: %v", n, len(p), err)
		}
	}
}

func TestPacketsKeepTheirBoundariesAndOrder(t *testing.T) {
	for network, address := range map[string]string{"udp4": "127.0.0.1:0", "udp6": "[::1]:0"} {
		t.Run(network, func(t *testing.T) {
			a, b := listen(t, network, address, nil), listen(t, network, address, nil)
			packets := numbered(1200, 1200, 1200, 300, 1200, 1400, 1400, 1, 1, 2)
			send(t, a, b.LocalAddr(), packets...)
			from := expect(t, b, packets...)
			if from.String() != a.LocalAddr().String() {
				t.Errorf("from %v, want %v", from, a.LocalAddr())
			}
			// A lone packet leaves without another to push it.
			send(t, b, from, []byte("reply"))
			expect(t, a, []byte("reply"))
		})
	}
}

func TestCloseSendsWhatIsQueuedAndEndsReads(t *testing.T) {
	a, b := listen(t, "udp4", "127.0.0.1:0", nil), listen(t, "udp4", "127.0.0.1:0", nil)
	_ = a.SetReadDeadline(time.Now())
	if _, _, err := a.ReadFrom(nil); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("read past the deadline: %v", err)
	}
	send(t, a, newPeer(endpoints{remote: addrPort(b)}), []byte("goodbye"))
	a.Close()
	expect(t, b, []byte("goodbye"))
	go b.Close()
	if _, _, err := b.ReadFrom(nil); !errors.Is(err, net.ErrClosed) {
		t.Errorf("read during Close: %v", err)
	}
}

func TestPeerTableIsBounded(t *testing.T) {
	c := listen(t, "udp4", "127.0.0.1:0", nil)
	for port := range uint16(2*maxPeers + 1) {
		remote := netip.AddrPortFrom(netip.IPv6Loopback(), port)
		if got := c.peer(endpoints{remote: remote}).AddrPort(); got != remote || len(c.peers) > maxPeers {
			t.Fatalf("peer %v for %v, in a table of %d", got, remote, len(c.peers))
		}
	}
}
