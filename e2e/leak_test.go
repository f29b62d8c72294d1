package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/product"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

// A leakWatch records what the client puts on the last mile, apart from the
// tunnel itself and IPv6's link-local chatter.
type leakWatch struct {
	w    *world
	mu   sync.Mutex
	seen []packet.Info
}

// leakWorld has the client on a LAN whose link is watched.
func leakWorld(t *testing.T) (*world, *leakWatch) {
	t.Helper()
	w := newWorld(t, nslab.Config{Router: true, LastMile: shaped(netlab.Shape{})})
	l := &leakWatch{w: w}
	w.LastMile.Tap(func(d netlab.Direction, pkt []byte) {
		var info packet.Info
		if d != netlab.Up || packet.Parse(pkt, &info) != nil || info.Dst.IsLinkLocalMulticast() && info.Protocol == syscall.IPPROTO_ICMPV6 {
			return
		}
		if info.Dst == nslab.Proxy4 || info.Dst == nslab.Proxy6 {
			if info.DstPort == 443 || info.Protocol == syscall.IPPROTO_ICMP { // about a socket that has closed
				return
			}
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		l.seen = append(l.seen, info)
	})
	l.requireDirect(origins...) // or the watch would prove nothing
	return w, l
}

// provoke sends a datagram to each address, whether or not it can.
func (l *leakWatch) provoke(to ...netip.Addr) {
	for _, addr := range to {
		if conn, err := l.w.client.DialContext(l.w.t.Context(), "udp", netip.AddrPortFrom(addr, 9).String()); err == nil {
			_, _ = conn.Write([]byte("secret"))
			_ = conn.Close()
		}
	}
}

// take returns and forgets all that the client has sent so far.
func (l *leakWatch) take() (seen []packet.Info) {
	l.w.t.Helper()
	// The link keeps order, so once it has shown this marker it has shown the rest.
	// A packet socket is beneath routes and firewall.
	const markerProtocol = 253
	marker := slices.Concat([]byte{0x45, 0, 0, 20, 0, 0, 0, 0, 1, markerProtocol, 0, 0}, nslab.LANClient4.AsSlice(), nslab.Gateway4.AsSlice())
	must(l.w.t, l.w.Client.Do(func() error { return sendOnLink(nslab.Uplink, marker) }))
	eventually(l.w.t, "the link to carry the marker", func() error {
		l.mu.Lock()
		defer l.mu.Unlock()
		i := slices.IndexFunc(l.seen, func(p packet.Info) bool { return p.Protocol == markerProtocol })
		if i >= 0 {
			seen, l.seen = l.seen[:i], l.seen[i+1:]
		}
		return unless(i >= 0, "it has not")
	})
	return seen
}

// requireNone tries to reach these addresses, and ends the test if anything at all has leaked.
func (l *leakWatch) requireNone(to ...netip.Addr) {
	l.w.t.Helper()
	l.provoke(to...)
	if seen := l.take(); len(seen) > 0 {
		l.w.t.Fatalf("%d packets went round the tunnel; the first is %+v", len(seen), seen[0])
	}
}

// requireDirect ends the test unless packets for each address go round the tunnel.
func (l *leakWatch) requireDirect(to ...netip.Addr) {
	l.w.t.Helper()
	l.provoke(to...)
	seen := l.take()
	for _, addr := range to {
		if !slices.ContainsFunc(seen, func(p packet.Info) bool { return p.Dst == addr }) {
			l.w.t.Fatalf("the link carried nothing for %s", addr)
		}
	}
}

// pester keeps trying to reach the origin until stop is called.
func (l *leakWatch) pester() (stop func()) {
	done := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for range 2 * patience / (5 * time.Millisecond) {
			select {
			case <-done:
				return
			case <-time.After(5 * time.Millisecond):
				l.provoke(origins...)
			}
		}
	})
	stop = sync.OnceFunc(func() {
		close(done)
		running.Wait()
	})
	l.w.t.Cleanup(stop)
	return stop
}

// requireFailsFast ends the test unless a connection is refused rather than left to time out.
func (n *node) requireFailsFast(to netip.Addr) {
	n.t.Helper()
	_, err := n.DialContext(bounded(n.t, patience), "tcp", netip.AddrPortFrom(to, 80).String())
	if _, refused := errors.AsType[*os.SyscallError](err); !refused {
		n.t.Fatalf("connecting to %s: got %v, want an error from the kernel", to, err)
	}
}

func (n *node) awaitTunnelState(state string) {
	n.t.Helper()
	n.awaitStatus("state "+state, func(s product.Status) bool { return s.State == state })
}

func TestLeakNoneWhileReconnecting(t *testing.T) {
	t.Parallel()
	w, link := leakWorld(t)
	proxy, _ := w.tunnel()
	stop := link.pester()
	w.client.exercise(origins...)
	proxy.stop()
	w.client.awaitTunnelState("reconnecting")
	link.requireNone(nslab.Origin4, nslab.Origin6, nslab.Gateway4, nslab.Gateway6)
	w.proxy.serve()
	w.client.awaitPing(nslab.Origin4)
	stop()
	link.requireNone()
}

func TestLeakTunnelNeverCarriesItselfWithoutDefaultRoute(t *testing.T) {
	t.Parallel()
	w, link := leakWorld(t)
	w.tunnel()
	stream := w.client.stream(nslab.Origin4)
	w.client.sh(fmt.Sprintf(`nft -f - <<END
table inet watch {
	chain out {
		type filter hook postrouting priority 0
		oifname %q th dport 443 counter
	}
}
END`, w.client.status().Interface))

	w.client.sh("ip route del default; ip -6 route del default")
	w.client.awaitTunnelState("reconnecting")
	link.requireNone(nslab.Origin4, nslab.Origin6, nslab.Gateway4)
	// With no interface named, the kernel has to find the gateway's for itself.
	w.client.sh("ip route add default via " + nslab.Gateway4.String())
	stream.awaitFlow()
	link.requireNone(origins...)
	if table := w.client.sh("nft list table inet watch"); !strings.Contains(table, "packets 0 ") {
		t.Errorf("packets for the proxy entered the tunnel:\n%s", table)
	}
}

func TestLeakNoneWhileDeletedRulesAreRepaired(t *testing.T) {
	t.Parallel()
	w, link := leakWorld(t)
	w.punctual().tunnel("--kill-switch")
	stream := w.client.stream(nslab.Origin4)
	const show = "ip rule; ip -6 rule; for f in 4 6; do ip -$f route show table all proto 116 | sort; done; nft list ruleset"
	want := w.client.sh(show)
	stop := link.pester()
	for _, damage := range []string{
		"for f in 4 6; do while ip -$f rule del protocol 116 2>/dev/null; do :; done; done",
		"for f in 4 6; do ip -$f route flush table all proto 116; done",
		"ip link set " + w.client.status().Interface + " down",
		"nft flush ruleset",
		"nft flush $(nft list tables)",
		"nft flush set $(nft list tables | cut -d' ' -f2-) fenced4",
	} {
		w.client.sh(damage)
		within(t, time.Second, "the repair of: "+damage, func() error {
			got := w.client.sh(show)
			return unless(got == want, "the host has\n%s\nand had\n%s", got, want)
		})
		stream.awaitFlow()
	}
	stop()
	link.requireNone(origins...)
}

func TestLeakNoneOverIPv6WhenTunnelHasOnlyIPv4(t *testing.T) {
	t.Parallel()
	w, link := leakWorld(t)
	w.proxy.serve("--pool", "100.96.0.0/24")
	// The tunnel itself runs over the family that it blocks.
	w.upVia(endpoint6)
	w.client.exercise(nslab.Origin4)
	w.client.requireFailsFast(nslab.Origin6)
	link.requireNone(origins...)
}

func TestLeakNoneThroughRoutesPushedByDHCP(t *testing.T) {
	t.Parallel()
	w, link := leakWorld(t)
	push := func(gateway netip.Addr, prefixes ...string) {
		for _, p := range prefixes {
			w.client.sh(fmt.Sprintf("ip route add %s via %s dev eth0 proto dhcp", p, gateway))
		}
	}
	push(nslab.Gateway4, "0.0.0.0/1", "128.0.0.0/1")
	w.tunnel("--allow-lan")
	push(nslab.Gateway4, "192.0.0.0/2", nslab.Origin4.String())
	push(nslab.Gateway6, "::/1", nslab.Origin6.String())
	// A hostile network can also claim that the origin is on the LAN.
	w.client.sh("ip addr add 198.51.100.77/24 dev eth0; ip addr add 10.9.0.2/24 dev eth0")
	w.router.sh("ip addr add 10.9.0.1/24 dev eth1")
	w.client.awaitPing(netip.MustParseAddr("10.9.0.1")) // so the client has seen both
	link.take()
	w.client.exercise(origins...)
	link.requireNone(origins...)
}

func TestLeakOnlyWhatIsExcluded(t *testing.T) {
	t.Parallel()
	w, link := leakWorld(t)
	w.tunnel("--kill-switch")
	link.requireNone(nslab.Gateway4, nslab.Origin4)

	w.client.ctl("set", "--allow-lan", "--exclude", "198.51.100.0/30")
	link.requireDirect(nslab.Gateway4, nslab.Origin4)
	link.requireNone(nslab.Origin6, nslab.Client4)

	w.client.ctl("set", "--allow-lan=false", "--exclude", "203.0.113.0/24", "--include", "198.51.100.0/24")
	link.requireDirect(nslab.Gateway4, nslab.Origin6)
	w.client.exercise(nslab.Origin4)
	link.requireNone(nslab.Origin4)
}

func TestKillSwitchHoldsAfterCrashUntilDown(t *testing.T) {
	t.Parallel()
	w, link := leakWorld(t)
	lan := w.router.serveDNS(nslab.Gateway4, nslab.Proxy4)
	w.client.write("/etc/resolv.conf", "nameserver "+nslab.Gateway4.String()+"\n")
	before := w.client.snapshot()
	w.proxy.serve("--dns", nslab.Origin4.String())
	invite := w.client.write("/run/named.invite", w.proxy.invite("named", "vpn.example.net:443").Invite)
	client := w.client.up(invite, "--kill-switch")
	link.take()

	stop := link.pester()
	client.kill()
	for _, addr := range origins {
		w.client.requireFailsFast(addr)
	}
	link.requireNone(nslab.Gateway4, nslab.Gateway6)

	// DHCP goes on.
	dhcp, err := w.Client.ListenUDP(netip.AddrPortFrom(nslab.LANClient4, 68))
	must(t, err)
	defer dhcp.Close()
	_, err = dhcp.WriteToUDPAddrPort([]byte("renew"), netip.AddrPortFrom(nslab.Gateway4, 67))
	must(t, err)
	if seen := link.take(); len(seen) != 1 || seen[0].DstPort != 67 {
		t.Fatalf("the link carried %+v, want the DHCP request", seen)
	}

	// The next client finds the proxy by name, and nothing else gets out meanwhile.
	asked := len(lan.Asked())
	client = w.client.up(invite, "--kill-switch")
	w.client.awaitPing(nslab.Origin4)
	client.kill()
	stop()
	if names := lan.Asked()[asked:]; len(names) == 0 || slices.ContainsFunc(names, func(n string) bool { return n != "vpn.example.net" }) {
		t.Errorf("the LAN's resolver was asked for %v, want only the proxy's name", names)
	}
	for _, p := range link.take() {
		if p.DstPort != 53 {
			t.Fatalf("%+v went round the tunnel", p)
		}
	}

	// With that resolver gone, the last answer serves.
	lan.Close()
	w.client.up(invite, "--kill-switch").kill()

	w.client.ctl("down")
	w.client.requireSnapshot(before)
	link.requireDirect(origins...)
}

func TestRemovedDeviceIsMadeAgain(t *testing.T) {
	t.Parallel()
	w, link := leakWorld(t)
	w.tunnel("--kill-switch")
	stream := w.client.stream(nslab.Origin4)
	stop := link.pester()
	w.client.sh("ip link del " + w.client.status().Interface)
	w.client.awaitStatus("word of the new device", func(s product.Status) bool {
		return strings.Contains(strings.Join(s.Warnings, "\n"), "made again")
	})
	stream.awaitFlow()
	stop()
	link.requireNone(origins...)
}

func TestKillSwitchLetsNeighboursBeFound(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{Router: true})
	w.proxy.serve()
	w.upVia(endpoint6, "--kill-switch").kill()
	for _, n := range []*node{w.client, w.router} {
		n.sh("ip neigh flush all")
	}
	// The client does not answer the pings, but it does say where it is.
	for _, addr := range []netip.Addr{nslab.LANClient4, nslab.LANClient6} {
		eventually(t, "the router to find "+addr.String(), func() error {
			if w.router.ping(addr) == nil {
				t.Fatalf("%s answers through the kill switch", addr)
			}
			return unless(strings.Contains(w.router.sh("ip neigh show "+addr.String()), "lladdr"), "it has no entry")
		})
	}
}
