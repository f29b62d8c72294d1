package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/labtest"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/traffic"
)

// curlHash downloads size bytes from a traffic server with curl, and checks their hash.
func (n *node) curlHash(host string, size int64, flags string) {
	n.t.Helper()
	want, err := traffic.Sum(traffic.Content(size))
	must(n.t, err)
	if got := n.sh(fmt.Sprintf("curl -sSfg %s 'http://%s/bytes/%d' | sha256sum", flags, host, size)); !strings.HasPrefix(got, want) {
		n.t.Fatalf("curl %s from %s: hash %s, want %s", flags, host, got, want)
	}
}

// via returns a dial function that connects to one address of n, whatever it is asked for.
func (n *node) via(address string) nslab.DialFunc {
	return func(ctx context.Context, network, _ string) (net.Conn, error) {
		return n.DialContext(ctx, network, address)
	}
}

// echoBySOCKS sends a datagram through a UDP association, and expects it back.
func (n *node) echoBySOCKS(socks string, to netip.Addr) {
	n.t.Helper()
	control, err := n.DialContext(n.t.Context(), "tcp", socks)
	must(n.t, err)
	defer control.Close()
	must(n.t, control.SetDeadline(time.Now().Add(patience)))
	_, err = io.WriteString(control, "\x05\x01\x00"+"\x05\x03\x00\x01\x00\x00\x00\x00\x00\x00")
	must(n.t, err)
	var reply [2 + 10]byte
	_, err = io.ReadFull(control, reply[:])
	must(n.t, err)
	relay := netip.AddrPortFrom(netip.AddrFrom4([4]byte(reply[6:])), uint16(reply[10])<<8|uint16(reply[11]))
	conn, err := n.DialContext(n.t.Context(), "udp", relay.String())
	must(n.t, err)
	defer conn.Close()

	sent, got := "\x00\x00\x00\x01"+string(to.AsSlice())+"\x00\x07hello", make([]byte, 100)
	eventually(n.t, "an echo through SOCKS5", func() error {
		_ = conn.SetDeadline(time.Now().Add(time.Second))
		_, _ = io.WriteString(conn, sent)
		size, err := conn.Read(got)
		return unless(string(got[:size]) == sent, "got %q, %v", got[:size], err)
	})
}

func TestTwoUnprivilegedProcessesOnLoopback(t *testing.T) {
	t.Parallel()
	labtest.Require(t, "curl")
	w := newWorld(t, nslab.Config{})
	dns := w.origin.serveDNS(nslab.Origin4, nslab.Origin4, nslab.Origin6)
	w.proxy.write("/etc/resolv.conf", fmt.Sprintln("nameserver", nslab.Origin4))
	w.proxy.serveTraffic()
	before := w.proxy.snapshot()

	server, user := w.proxy.as(nslab.Nobody), w.proxy.as(nslab.Nobody-1)
	proxy := server.serve("--userspace", "--listen", "127.0.0.1:4443", "--drain", "0s")
	client := user.up(server.invite("me", "127.0.0.1:4443").Invite, "--userspace", "--socks5", "1080", "--http-proxy", "8080",
		"--forward", "8000:forward.test:80", "--forward", fmt.Sprintf("udp:7007:[%v]:7", nslab.Origin6))
	if s := user.status(); s.SOCKS5 != "127.0.0.1:1080" || s.HTTPProxy != "127.0.0.1:8080" {
		t.Errorf("listening on %q and %q", s.SOCKS5, s.HTTPProxy)
	}

	const size = 20_000_000
	user.curlHash("socks.test", size, "--socks5-hostname 127.0.0.1:1080")
	if s := user.status(); s.RxBytes < size || !strings.Contains(fmt.Sprint(dns.Asked()), "socks.test") {
		t.Errorf("%d bytes came through the tunnel, and the resolver was asked for %v", s.RxBytes, dns.Asked())
	}
	user.curlHash(fmt.Sprintf("[%v]", nslab.Origin6), 100_000, "--socks5 127.0.0.1:1080")
	user.curlHash("plain.test", 100_000, "--proxy 127.0.0.1:8080")
	user.curlHash("connect.test", 100_000, "--proxy 127.0.0.1:8080 --proxytunnel")
	must(t, traffic.Upload(bounded(t, patience), user.via("127.0.0.1:8000"), nslab.Origin4, 2_000_000))
	for _, size := range []int{100, 4000} {
		eventually(t, "an echo through the UDP forward", func() error {
			return traffic.EchoUDP(bounded(t, time.Second), user.via("127.0.0.1:7007"), nslab.Origin6, size)
		})
	}
	user.echoBySOCKS("127.0.0.1:1080", nslab.Origin4)

	// The proxy's own host runs a server too, which its policy keeps from clients.
	for _, host := range []string{nslab.Egress4.String(), "localhost"} {
		if o := user.finish(user.command("curl", "-sSf", "--socks5-hostname", "127.0.0.1:1080", "http://"+host+"/whoami")); o.code == 0 {
			t.Errorf("reached the proxy's host as %s", host)
		}
	}
	w.proxy.requireSnapshot(before)
	client.stop()
	proxy.stop()
}

func TestUserspaceProxyOffersItsLoopbackWhenToldTo(t *testing.T) {
	t.Parallel()
	labtest.Require(t, "curl")
	w := newWorld(t, nslab.Config{})
	user := w.origin.as(nslab.Nobody)
	user.serve("--userspace", "--listen", "127.0.0.1:4443", "--route", "127.0.0.1/32")
	user.up(user.invite("me", "127.0.0.1:4443").Invite, "--userspace")
	user.curlHash("localhost", 1_000_000, "--socks5-hostname 127.0.0.1:1080")
}

func TestKernelClientThroughUserspaceProxy(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	must(t, w.proxy.Sysctl("net.ipv4.ping_group_range", fmt.Sprint(nslab.Nobody, nslab.Nobody)))
	server := w.proxy.as(nslab.Nobody)
	server.serve("--userspace", "--listen", ":4443")
	w.client.up(server.invite("laptop", fmt.Sprint(nslab.Proxy4, ":4443")).Invite)
	w.client.exercise(nslab.Origin4, nslab.Origin6)
	w.client.echoUDP(nslab.Origin6, 4000)
	if got := w.client.seenAs(nslab.Origin4); got != nslab.Egress4 {
		t.Errorf("the origin sees %v", got)
	}
}

func TestUserspaceConnectionsOutliveAFallInTheMTU(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{LastMile: shaped(silentMTU(1500))})
	w.proxy.serve("--userspace")
	w.up("--userspace", "--forward", fmt.Sprintf("7004:%v:7", nslab.Origin4), "--forward", fmt.Sprintf("7006:[%v]:7", nslab.Origin6))
	w.awaitMTUsAbove(1380)
	var streams []stream
	for _, forward := range []string{"127.0.0.1:7004", "127.0.0.1:7006"} {
		s, err := traffic.NewStream(t.Context(), w.client.via(forward), nslab.Origin4)
		must(t, err)
		defer s.Close()
		streams = append(streams, stream{s, t})
		streams[len(streams)-1].awaitFlow()
	}
	w.LastMile.Set(silentMTU(1380))
	w.awaitMTUs("lower MTUs", func(_ netlab.Direction, mtu int) bool { return mtu < 1350 })
	for _, s := range streams {
		s.awaitFlow()
	}
}

func TestUserspaceClientOnALossyLink(t *testing.T) {
	t.Parallel()
	labtest.Require(t, "curl")
	w := newWorld(t, nslab.Config{LastMile: shaped(netlab.Shape{Delay: 2 * time.Millisecond, Loss: 0.03})})
	dns := w.origin.serveDNS(nslab.Origin4, nslab.Origin4)
	w.proxy.serve("--dns", nslab.Origin4.String())
	user := w.client.as(nslab.Nobody)
	user.up(w.inviteFile(), "--userspace", "--retx", "3", "--socks5", "1080", "--forward", fmt.Sprintf("8000:%v:80", nslab.Origin4))

	// The client's host has no way to the origin or its resolver but the tunnel.
	must(t, traffic.Upload(bounded(t, patience), user.via("127.0.0.1:8000"), nslab.Origin4, 1_000_000))
	user.curlHash("origin.test", 1_000_000, "--socks5-hostname 127.0.0.1:1080")
	if !strings.Contains(fmt.Sprint(dns.Asked()), "origin.test") {
		t.Errorf("the resolver was asked for %v", dns.Asked())
	}
}
