package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/product"
	"github.com/tunnelctl/tunnelctl/internal/netlab/traffic"
)

// outerFamilies are the two ways to the proxy.
var outerFamilies = map[string]string{"over IPv4": endpoint4, "over IPv6": endpoint6}

// upVia is world.up for a chosen endpoint.
func (w *world) upVia(endpoint string, flags ...string) *process {
	w.t.Helper()
	w.defaultInvite = w.client.write("/run/laptop.invite", w.proxy.invite("laptop", endpoint).Invite)
	return w.up(flags...)
}

// routePools lets the origin answer clients that have not passed through NAT.
func (w *world) routePools(addrs []netip.Prefix) {
	w.t.Helper()
	for _, addr := range addrs {
		via := nslab.Egress4
		if addr.Addr().Is6() {
			via = nslab.Egress6
		}
		must(w.t, w.Origin.Route(addr, via, nslab.Uplink))
	}
}

func TestTrafficOfBothFamilies(t *testing.T) {
	t.Parallel()
	for name, endpoint := range outerFamilies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, nslab.Config{})
			proxy := w.proxy.serve()
			client := w.upVia(endpoint, "--transport", "h3")
			w.client.exercise(origins...)

			s := w.client.status()
			if s.Transport != "h3" || s.Remote != endpoint {
				t.Errorf("connected to %s over %s, want %s over h3", s.Remote, s.Transport, endpoint)
			}
			all := []string{"feedback", "ping", "retrans", "timestamp", "transport-info"}
			if got := slices.Sorted(slices.Values(s.Extensions)); !slices.Equal(got, all) {
				t.Errorf("the extensions are %v, want %v", got, all)
			}
			if s.TxBytes < 1e6 || s.RxBytes < 1e6 {
				t.Errorf("status counts %d bytes sent and %d received, after a megabyte each way", s.TxBytes, s.RxBytes)
			}
			client.stop()
			proxy.stop()
		})
	}
}

func TestTrafficWithPartsSwitchedOff(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"--tun-offload=false", "--pacing=false", "--extensions=none", "--extensions=ping,timestamp,retrans"} {
		t.Run(flag, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, nslab.Config{})
			w.proxy.serve(flag)
			w.up(flag, "--transport", "h3")
			w.client.exercise(origins...)
		})
	}
}

func TestLargeDownloadHasTheRightHash(t *testing.T) {
	t.Parallel()
	const size = 100e6
	w := newWorld(t, nslab.Config{})
	w.tunnel("--transport", "h3")
	w.client.download(nslab.Origin4, size)
	if s := w.client.status(); s.RxBytes < size || s.Reconnects != 0 {
		t.Errorf("the tunnel received %d bytes and reconnected %d times", s.RxBytes, s.Reconnects)
	}
}

func TestManyClientsShareOneProxy(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.serve()
	var clients []*node
	owners := map[netip.Prefix]string{}
	for i := range 5 {
		c := w.addHost(fmt.Sprint("client", i))
		gateway := w.Proxy.End(fmt.Sprint("lan", i), fmt.Sprintf("192.168.%d.1/24", i))
		w.connect(c.End(nslab.Uplink, fmt.Sprintf("192.168.%d.2/24", i)), gateway, nil)
		must(t, c.DefaultRoute(nslab.Uplink, gateway.Addrs[0].Addr()))
		endpoint := netip.AddrPortFrom(gateway.Addrs[0].Addr(), 443).String()
		c.up(c.write("/run/invite", w.proxy.invite(c.Name, endpoint).Invite))
		for _, addr := range c.status().Addresses {
			if other, taken := owners[addr]; taken {
				t.Fatalf("%s and %s both have %s", other, c.Name, addr)
			}
			owners[addr] = c.Name
		}
		clients = append(clients, c)
	}

	var downloads errgroup.Group
	ctx := bounded(t, 2*patience)
	for i, c := range clients {
		for _, origin := range origins {
			// Each size has its own content, so bytes that reach the wrong client show.
			downloads.Go(func() error { return traffic.Download(ctx, c.DialContext, origin, int64(500_000+i)) })
		}
	}
	must(t, downloads.Wait())
	for _, c := range clients {
		if v4, v6 := c.seenAs(nslab.Origin4), c.seenAs(nslab.Origin6); v4 != nslab.Egress4 || v6 != nslab.Egress6 {
			t.Errorf("the origin sees %s as %s and %s, not as the proxy", c.Name, v4, v6)
		}
	}
	peers := w.proxy.awaitPeers("every client to be listed", func(p []product.Peer) bool { return len(p) == len(clients) })
	for _, p := range peers {
		if len(p.Addresses) != 2 || owners[p.Addresses[0]] != p.Name || owners[p.Addresses[1]] != p.Name || p.TxBytes < 1e6 {
			t.Errorf("%s is listed with %v and %d bytes; the clients have %v", p.Name, p.Addresses, p.TxBytes, owners)
		}
	}
}

func TestWithoutNATTheOriginSeesTheClient(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.serve("--nat=false")
	w.up()
	assigned := w.client.status().Addresses
	w.routePools(assigned)
	for _, origin := range origins {
		seen := w.client.seenAs(origin)
		if !slices.ContainsFunc(assigned, func(p netip.Prefix) bool { return p.Addr() == seen }) {
			t.Errorf("the origin sees %s, want one of %v", seen, assigned)
		}
	}
}
