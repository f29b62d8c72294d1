package e2e

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/product"
	"github.com/tunnelctl/tunnelctl/internal/netlab/traffic"
)

// addLAN puts a host at NET.2 behind gateway, which is NET.1.
func (w *world) addLAN(name string, gateway *node, net string) (*node, netip.Addr) {
	w.t.Helper()
	host := w.addHost(name)
	w.connect(host.End("eth0", net+".2/24"), gateway.End(name, net+".1/24"), nil)
	must(w.t, host.DefaultRoute("eth0", netip.MustParseAddr(net+".1")))
	host.serveTraffic()
	return host, netip.MustParseAddr(net + ".2")
}

func TestSiteToSite(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	branch, branchAddr := w.addLAN("branch", w.client, "10.1.0")
	annex, annexAddr := w.addLAN("annex", w.client, "10.2.0")
	office, officeAddr := w.addLAN("office", w.proxy, "10.9.0")
	before := w.client.snapshot()

	w.proxy.serve("--route", "10.9.0.0/24")
	invite := w.proxy.invite("branch", endpoint4, "--grant", "10.1.0.0/16").Invite
	client := w.client.up(invite, "--advertise", "10.1.0.0/24,10.2.0.0/24")
	branch.exercise(officeAddr)
	office.exercise(branchAddr)
	if seen := office.seenAs(branchAddr); seen != officeAddr {
		t.Errorf("the branch sees the office as %v", seen)
	}

	s := w.client.status()
	if !slices.Equal(s.Advertised, []netip.Prefix{netip.PrefixFrom(branchAddr, 24).Masked()}) ||
		!strings.Contains(strings.Join(s.Warnings, "\n"), "refused 10.2.0.0/24") {
		t.Errorf("advertised %v, with warnings %q", s.Advertised, s.Warnings)
	}
	if annex.ping(officeAddr) == nil || office.ping(annexAddr) == nil {
		t.Error("a network that was not granted got through")
	}
	client.stop()
	w.client.requireSnapshot(before)
}

func TestScopedTunnels(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.write("/etc/hosts", nslab.Origin4.String()+" origin.example\n")
	w.proxy.write("/etc/resolv.conf", "nameserver 127.0.0.1\n") // where nothing listens
	w.proxy.serve()

	client := w.up("--target", "origin.example", "--ipproto", "17")
	w.client.awaitStatus("the name's route", func(s product.Status) bool {
		return slices.Equal(s.Routes, []netip.Prefix{netip.PrefixFrom(nslab.Origin4, 32)})
	})
	w.client.echoUDP(nslab.Origin4, 100)
	w.client.awaitPing(nslab.Origin4)
	if err := traffic.Download(bounded(t, 5*time.Second), w.client.DialContext, nslab.Origin4, 1); err == nil || !strings.Contains(err.Error(), "unreachable") {
		t.Errorf("TCP through a tunnel for UDP: %v", err)
	}
	client.stop()

	w.client.requireOneLineFailure("dns_error", "up", w.inviteFile(), "--target", "missing.example")
}
