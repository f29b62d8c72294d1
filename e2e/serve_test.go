package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/product"
)

const serveMetricsAddr = "127.0.0.1:9090"

// scrape fetches a path from the metrics port of the proxy on this host.
func (n *node) scrape(path string) (status int, body string) {
	n.t.Helper()
	web := http.Client{Transport: &http.Transport{DialContext: n.DialContext, DisableKeepAlives: true}, Timeout: patience}
	response, err := web.Get("http://" + serveMetricsAddr + path)
	must(n.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(n.t, err)
	return response.StatusCode, string(text)
}

func TestRevokingAnInviteClosesItsTunnel(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	_, client := w.tunnel()
	w.client.awaitPing(nslab.Origin4)
	if table := w.proxy.ctl("peers"); !strings.Contains(table, "laptop") || !strings.Contains(table, w.client.status().Addresses[0].Addr().String()) {
		t.Errorf("peers prints:\n%s", table)
	}
	if o := w.proxy.as(1000).try("peers"); o.code != 1 || !strings.Contains(o.stderr, "sudo") {
		t.Errorf("an ordinary user's peers: %+v", o)
	}

	w.proxy.ctl("invite", "revoke", "laptop")
	within(t, time.Second, "the tunnel to close", func() error { return unless(len(w.proxy.peers()) == 0, "it is open") })
	if code := client.awaitExit(); code != 1 {
		t.Errorf("the client's exit code is %d", code)
	}
}

func TestSIGHUPReloadsTheFileAndKeepsTunnels(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	file := w.proxy.write("/etc/proxy.toml", `route = ["198.51.100.0/24"]`)
	proxy := w.proxy.serve("--config", file, "--drain", "0s")
	w.up()
	stream := w.client.stream(nslab.Origin4)

	w.proxy.write(file, "route = [198.51.100.0/24]\nrout = 2001:db8:2::/64")
	proxy.Signal(syscall.SIGHUP)
	proxy.awaitLog("line 2")

	w.proxy.write(file, "route = [198.51.100.0/24, 2001:db8:2::/64]\nlisten = 8443")
	proxy.Signal(syscall.SIGHUP)
	proxy.awaitLog("take a restart")
	status := w.client.awaitStatus("the new route", func(s product.Status) bool { return len(s.Routes) == 2 })
	w.client.awaitPing(nslab.Origin6)
	if stream.awaitFlow(); status.Reconnects != 0 {
		t.Errorf("the client has reconnected %d times", status.Reconnects)
	}
}

func TestMetricsAndDraining(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.inviteFile()
	before := w.proxy.snapshot()
	proxy := w.proxy.serve("--metrics", serveMetricsAddr, "--drain", "1h", "--qlog", "/var/log/qlog")
	client := w.up()
	stream := w.client.stream(nslab.Origin4)
	_, metrics := w.proxy.scrape("/metrics")
	if !strings.Contains(metrics, "\ntunnelctl_tunnels 1\n") || strings.Contains(metrics, `tunnelctl_bytes_total{direction="tx"} 0`) {
		t.Errorf("the metrics are:\n%s", metrics)
	}
	if status, _ := w.proxy.scrape("/healthz"); status != http.StatusOK {
		t.Errorf("health is %d", status)
	}

	proxy.Signal(syscall.SIGTERM)
	proxy.awaitLog("draining")
	if status, _ := w.proxy.scrape("/healthz"); status != http.StatusServiceUnavailable {
		t.Errorf("health is %d while draining", status)
	}
	stream.awaitFlow()
	client.stop()
	if code := proxy.awaitExit(); code != 0 {
		t.Errorf("the exit code is %d", code)
	}
	w.proxy.requireSnapshot(before)
	w.proxy.sh("grep -q packet_sent /var/log/qlog/*.sqlog")
}

func TestTheProxyAnswersFromTheAddressThatWasDialled(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.serve()
	w.proxy.sh("ip addr add 192.0.2.77/24 dev " + nslab.Downlink + "; ip addr add 2001:db8:1::77/64 nodad preferred_lft 0 dev " + nslab.Downlink)
	// As behind a NAT, replies from any other address are lost.
	w.client.sh(`nft 'table inet nat-like { chain in { type filter hook input priority 0; udp sport 443 ct state != established drop; }; }'`)
	for i, endpoint := range []string{"192.0.2.77:443", "[2001:db8:1::77]:443", netip.AddrPortFrom(nslab.Egress4, 443).String()} {
		client := w.client.up(w.proxy.invite(fmt.Sprint("user", i), endpoint).Invite, "--transport", "h3")
		w.client.download(nslab.Origin4, 200_000)
		client.stop()
	}
}

func TestABareProxyResolvesNamesForAFullTunnel(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.serveDNS(netip.MustParseAddr("127.0.0.1"), nslab.Origin4)
	w.tunnel()
	gateway := netip.MustParseAddr("100.96.0.1")
	if dns := w.client.status().DNS; !slices.Equal(dns, []netip.Addr{gateway}) {
		t.Fatalf("the resolvers are %v", dns)
	}
	w.client.awaitPing(gateway)
	if answer := w.client.sh("getent ahostsv4 origin.example"); !strings.Contains(answer, nslab.Origin4.String()) {
		t.Errorf("the name resolves to %s", answer)
	}
}

func TestAHostWithoutIPv6AndWithReadOnlyStateServes(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.inviteFile()
	must(t, w.Proxy.Sysctl("net.ipv6.conf.default.disable_ipv6", "1"))
	w.proxy.sh("mount --bind -o ro /var/lib/tunnelctl /var/lib/tunnelctl")
	proxy, _ := w.tunnel()
	if addresses := w.client.status().Addresses; len(addresses) != 1 {
		t.Errorf("the client has %v", addresses)
	}
	w.client.awaitPing(nslab.Origin4)
	proxy.awaitLog("leases are not being stored")
	proxy.stop()
}
