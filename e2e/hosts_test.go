package e2e

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/product"
)

func TestHostWithStrictReversePathFilters(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{Router: true})
	for _, n := range []*node{w.client, w.proxy} {
		must(t, n.Sysctl("net.ipv4.conf.all.rp_filter", "1"))
	}
	// As firewalld does for IPv6, which has no such sysctl.
	w.client.sh(`nft 'add table ip6 theirs; add chain ip6 theirs early { type filter hook prerouting priority 10; }
		add rule ip6 theirs early icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept
		add rule ip6 theirs early fib saddr . mark . iif oif missing drop'`)
	w.proxy.serve()
	for i, way := range []struct{ endpoint, transport string }{{endpoint4, "h3"}, {endpoint4, "h2"}, {endpoint6, "h3"}} {
		invite := w.client.write("/run/strict.invite", w.proxy.invite(fmt.Sprint("user", i), way.endpoint).Invite)
		client := w.client.up(invite, "--transport", way.transport, "--kill-switch")
		stream := w.client.stream(nslab.Origin4)
		// Each side in turn has to find the other's link-layer address again.
		for _, n := range []*node{w.router, w.client} {
			n.sh("ip neigh flush all")
			stream.awaitFlow()
		}
		if s := w.client.status(); s.Reconnects != 0 {
			t.Errorf("%v: the tunnel had to reconnect", way)
		}
		client.stop()
	}
}

func TestHostsWithIPv6Disabled(t *testing.T) {
	t.Parallel()
	for _, side := range []string{"client", "proxy"} {
		t.Run(side, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, nslab.Config{})
			n := map[string]*node{"client": w.client, "proxy": w.proxy}[side]
			must(t, n.Sysctl("net.ipv6.conf.all.disable_ipv6", "1"))
			before := n.snapshot()
			proxy, client := w.tunnel("--kill-switch")
			w.client.exercise(nslab.Origin4)
			map[string]*process{"client": client, "proxy": proxy}[side].awaitLog("only IPv4")
			client.stop()
			proxy.stop()
			n.requireSnapshot(before)
		})
	}
}

func TestHostKeepsAnotherVPNsPrivateRoutes(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.tunnel("--kill-switch")
	// An emulated link ends in TUN devices, as another VPN would.
	office := w.addHost("office")
	w.connect(w.client.End("tun7", "10.8.0.2/24"), office.End("tun7", "10.8.0.1/24", "10.20.0.1/16", "198.51.100.9/32"), shaped(netlab.Shape{}))
	w.client.sh("ip route add 10.20.0.0/16 dev tun7; ip route add 198.51.100.0/24 dev tun7")
	w.client.awaitPing(netip.MustParseAddr("10.20.0.1"))
	w.client.exercise(nslab.Origin4)
}

func TestHostRunsTwoTunnels(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	before := w.client.snapshot()
	_, first := w.tunnel("--include", "198.51.100.0/24", "--kill-switch")
	other := w.client.withEnv("TUNNELCTL_STATE_DIR=/var/lib/other", "TUNNELCTL_SOCKET=/run/other.sock")
	second := other.up(w.inviteFile(), "--include", "2001:db8:2::/64")
	w.client.exercise(origins...)
	first.stop()
	w.client.exercise(nslab.Origin6)
	second.stop()
	w.client.requireSnapshot(before)
}

func TestContainerBehindClientWorksWithoutICMP(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	container := w.addHost("container")
	w.connect(container.End("eth0", "172.17.0.2/16"), w.client.End("veth0"), nil)
	w.client.sh(`
		ip link add docker0 type bridge; ip link set veth0 master docker0
		ip addr add 172.17.0.1/16 dev docker0; ip link set docker0 up
		echo 1 >/proc/sys/net/ipv4/ip_forward; echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter
		nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }
			add rule ip nat out ip saddr 172.17.0.0/16 oifname != docker0 masquerade'`)
	container.sh("ip route add default via 172.17.0.1")
	for _, n := range []*node{w.origin, container} {
		n.sh(`nft 'add table ip deaf; add chain ip deaf in { type filter hook input priority 0; }
			add rule ip deaf in icmp type destination-unreachable drop'`)
	}
	w.tunnel("--kill-switch")
	container.exercise(nslab.Origin4)
	if seen := container.seenAs(nslab.Origin4); seen != nslab.Egress4 {
		t.Errorf("the origin sees the container as %s, want %s", seen, nslab.Egress4)
	}
	w.client.awaitPing(netip.MustParseAddr("172.17.0.2"))
}

func TestProxyNamesTheRuleThatItsFirewallNeeds(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.sh(`nft 'add table ip docker; add chain ip docker FORWARD { type filter hook forward priority 0; policy drop; }'`)
	proxy, _ := w.tunnel()
	proxy.awaitLog("drops forwarded packets")
	w.client.awaitPing(nslab.Origin6)
	if w.client.ping(nslab.Origin4) == nil {
		t.Fatal("the firewall drops nothing")
	}
	advice := regexp.MustCompile(`run: ([^"\n]+)`).FindStringSubmatch(proxy.log())
	if advice == nil {
		t.Fatal("the warning has no command")
	}
	w.proxy.sh(advice[1])
	w.client.exercise(nslab.Origin4)

	proxy.stop()
	proxy = w.proxy.serve()
	w.client.awaitPing(nslab.Origin4)
	if strings.Contains(proxy.log(), "drops forwarded packets") {
		t.Error("the proxy still warns when the rules are there")
	}
}

func TestProxyForwardsOnlyForItsClientsAndRepairsNAT(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.origin.sh("ip route add 192.0.2.0/24 via " + nslab.Egress4.String())
	w.proxy.serve()
	if w.client.ping(nslab.Origin4) == nil {
		t.Error("the proxy's host now routes for a neighbour with no tunnel")
	}
	w.up()
	w.proxy.sh("nft flush ruleset; echo 0 >/proc/sys/net/ipv4/ip_forward")
	w.client.exercise(nslab.Origin4)
}

// processorTime is that of all of a process's threads.
func (p *process) processorTime() time.Duration {
	p.t.Helper()
	var ts unix.Timespec
	must(p.t, unix.ClockGettime(int32(^p.Pid()<<3|2), &ts)) // as clock_getcpuclockid(3) computes it
	return time.Duration(ts.Nano())
}

func TestIdleTunnelIgnoresRouteChurn(t *testing.T) {
	t.Parallel()
	const routes, perBurst, bursts, pause = 100_000, 400, 50, 100 * time.Millisecond
	w := newWorld(t, nslab.Config{})
	change := func(first, count int, verbs ...string) {
		var batch strings.Builder
		for i := first; i < first+count; i++ {
			for _, verb := range verbs {
				fmt.Fprintf(&batch, "route %s 10.%d.%d.%d via %s\n", verb, i>>16, byte(i>>8), byte(i), nslab.Proxy4)
			}
		}
		cmd := w.client.command("ip", "-batch", "-")
		cmd.Stdin = strings.NewReader(batch.String())
		w.client.succeed(cmd)
	}
	change(0, routes, "add")
	_, client := w.tunnel("--allow-lan", "--kill-switch")
	w.client.awaitStatus("the MTU search to end", func(s product.Status) bool { return strings.Contains(strings.ToLower(s.PMTUState), "complete") })

	start, used := time.Now(), client.processorTime()
	for burst := range bursts {
		change(burst*perBurst, perBurst, "del", "add")
		time.Sleep(pause)
	}
	share := float64(client.processorTime()-used) / float64(time.Since(start))
	t.Logf("%d route changes in %v cost %.2f%% of a core", 2*bursts*perBurst, time.Since(start).Round(time.Millisecond), 100*share)
	if share >= 0.02 {
		t.Error("that is 2% or more")
	}
	w.client.awaitPing(nslab.Origin4)
}
