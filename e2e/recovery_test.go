package e2e

import (
	"context"
	"crypto/tls"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/product"
	"github.com/tunnelctl/tunnelctl/internal/netlab/traffic"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// reaches is a check that a ping gets through. It gives up soon, so that polling it times a recovery.
func (n *node) reaches(to netip.Addr) func() error {
	return func() error {
		_, err := traffic.Ping(n.Host, to, 100*time.Millisecond)
		return err
	}
}

// requireKept checks that the client has the addresses that it had before.
func (w *world) requireKept(before product.Status) product.Status {
	w.t.Helper()
	after := w.client.status()
	if !slices.Equal(after.Addresses, before.Addresses) {
		w.t.Errorf("the addresses changed from %v to %v", before.Addresses, after.Addresses)
	}
	return after
}

func (w *world) transportIs(want string) func() error {
	return func() error {
		if s := w.client.status(); s.Transport != want || s.State != "up" {
			return fmt.Errorf("it is %s over %q", s.State, s.Transport)
		}
		return w.client.reaches(nslab.Origin4)()
	}
}

func TestBlockedUDPFallsBackToTCPAndReturns(t *testing.T) {
	t.Parallel()
	open, blocked := netlab.Shape{Delay: 5 * time.Millisecond}, netlab.Shape{Delay: 5 * time.Millisecond, DropUDP: true}
	w := newWorld(t, nslab.Config{LastMile: shaped(blocked)}).punctual()
	w.proxy.serve()
	w.client.start("up", "--foreground", w.inviteFile())
	within(t, 3*time.Second, "TCP from the start", w.transportIs("h2"))
	before, transfer := w.client.status(), w.client.stream(nslab.Origin4)

	w.LastMile.Set(open)
	eventually(t, "the return to HTTP/3", w.transportIs("h3"))
	transfer.awaitFlow()
	w.requireKept(before)

	w.LastMile.Set(blocked)
	within(t, 10*time.Second, "TCP in mid-transfer", w.transportIs("h2"))
	transfer.awaitFlow()
	w.requireKept(before)
}

func TestProxyRestartKeepsAddresses(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{}).punctual()
	proxy := w.proxy.serve("--drain", "0s")
	w.up()
	before := w.client.status()
	for _, c := range []struct {
		name    string
		end     func(*process)
		noticed bool
	}{
		{"killed and back at once", (*process).kill, false},
		{"killed", (*process).kill, true},
		{"stopped", (*process).stop, true},
	} {
		c.end(proxy)
		if c.noticed {
			eventually(t, "the client to notice", func() error {
				_ = w.client.reaches(nslab.Origin4)()
				return unless(w.client.status().State == "reconnecting", "it has not")
			})
		}
		proxy = w.proxy.serve("--drain", "0s")
		within(t, 3*time.Second, "traffic after the proxy was "+c.name, w.transportIs("h3"))
		w.requireKept(before)
	}
}

// hangingUpProxy runs a proxy that answers pings itself, and ends a tunnel's stream at each call of hangUp.
func (w *world) hangingUpProxy() (hangUp func()) {
	hangUps := make(chan struct{})
	server := &carrier.Server{TLS: &tls.Config{Certificates: []tls.Certificate{w.certify().TLS}}}
	server.Handler = http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		stream, err := carrier.Accept(rw, r)
		if err != nil {
			return
		}
		var t *tunnel.Tunnel
		t = tunnel.New(stream, tunnel.Config{
			Drops:   new(drop.Counters),
			Capsule: func(wire.Capsule) error { return nil },
			Admit:   func([]byte, *packet.Info) drop.Reason { return drop.None },
			Deliver: func(packets [][]byte) error {
				for _, pkt := range packets {
					answerPing(t, pkt)
				}
				return nil
			},
		})
		t.SendCapsules(
			wire.AddressAssign{Addresses: []wire.Address{{Prefix: netip.MustParsePrefix("100.96.0.2/32")}}},
			wire.RouteAdvertisement{Routes: wire.Routes([]netip.Prefix{netip.PrefixFrom(nslab.Origin4, 24)}, 0)},
		)
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		go func() {
			select {
			case <-hangUps:
				cancel()
			case <-ctx.Done():
			}
		}()
		_ = t.Run(ctx)
	})
	socket, err := w.Proxy.ListenUDP(netip.MustParseAddrPort(endpoint4))
	must(w.t, err)
	go func() { _ = server.ServeH3(socket) }()
	w.t.Cleanup(func() { _ = server.Close() })
	return func() { hangUps <- struct{}{} }
}

func answerPing(t *tunnel.Tunnel, pkt []byte) {
	var info packet.Info
	if packet.Parse(pkt, &info) != nil {
		return
	}
	b := packet.NewBuffer()
	b.Len = copy(b.Raw[packet.Headroom:], packet.AppendEchoReply(nil, pkt, &info, info.Dst))
	if packet.Parse(b.Bytes(), &b.Info) == nil {
		t.Send([]*packet.Buffer{b})
	}
}

func TestStreamsEndedWhileIdleLeaveNothingBehind(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	hangUp := w.hangingUpProxy()
	client := w.client.up("https://"+endpoint4+wire.DefaultPath, "--ca", certFile)
	count := func() int {
		entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", client.Pid()))
		must(t, err)
		return len(entries)
	}
	var descriptors int
	for round := range 6 {
		within(t, 3*time.Second, "traffic", func() error {
			if n := w.client.status().Reconnects; n != round {
				return fmt.Errorf("%d reconnections", n)
			}
			return w.client.reaches(nslab.Origin4)()
		})
		if round == 0 {
			descriptors = count()
		}
		hangUp()
	}
	eventually(t, "descriptors to be closed", func() error {
		return unless(count() <= descriptors, "%d are open, and at first %d", count(), descriptors)
	})
}

// requireSmallGap makes a change, and checks that packets flow within a second, and that a TCP connection lives on.
func (w *world) requireSmallGap(transfer stream, what string, change func()) {
	w.t.Helper()
	change()
	within(w.t, time.Second, "traffic after "+what, w.client.reaches(nslab.Origin4))
	transfer.awaitFlow()
}

func TestNewAddressAndGatewayKeepConnections(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"h3", "h2"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, nslab.Config{Router: true}).punctual()
			w.tunnel("--transport", transport)
			before, transfer := w.client.status(), w.client.stream(nslab.Origin4)
			for _, net := range []string{"192.168.8", "192.168.9"} {
				w.proxy.sh(fmt.Sprintf("ip route add %s.0/24 via %v", net, nslab.Client4))
				w.requireSmallGap(transfer, "the move to "+net+".2", func() {
					w.router.sh(fmt.Sprintf("ip -4 addr flush dev eth1; ip addr add %s.1/24 dev eth1", net))
					w.client.sh(fmt.Sprintf("ip -4 addr flush dev eth0; ip addr add %s.2/24 dev eth0; ip route add default via %[1]s.1", net))
				})
			}
			if after := w.requireKept(before); transport == "h3" {
				w.client.awaitStatus("a migration", func(s product.Status) bool { return s.Migrations > 0 })
				if after.Reconnects > 0 {
					t.Errorf("%d reconnections, where migration would do", after.Reconnects)
				}
			}
		})
	}
}

func TestNATRebindingKeepsConnections(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{Router: true}).punctual()
	// The router keeps no state, so a new rule takes effect at once.
	rebind := func(from, to string) {
		w.router.sh(fmt.Sprintf(`nft -f - <<END
			flush ruleset
			table ip rebind {
				chain out { type filter hook forward priority 0; udp dport 443 udp sport set %s; udp sport 443 udp dport != %[1]s drop; udp sport 443 udp dport set %s; }
			}
END`, to, from))
	}
	w.tunnel()
	transfer := w.client.stream(nslab.Origin4)
	own := netip.MustParseAddrPort(w.proxy.peers()[0].Remote).Port()
	for _, port := range []string{"2001", "2002"} {
		w.requireSmallGap(transfer, "the NAT chose port "+port, func() { rebind(fmt.Sprint(own), port) })
		w.proxy.awaitPeers("the new port", func(p []product.Peer) bool { return len(p) == 1 && strings.HasSuffix(p[0].Remote, ":"+port) })
	}
}

func TestOneFamilyOfTheProxyFails(t *testing.T) {
	t.Parallel()
	const blackHole = "nft add table inet hole; nft add chain inet hole in '{ type filter hook input priority 0; }'; nft add rule inet hole in th dport 443 meta nfproto %s drop"
	for _, c := range []struct{ name, onClient, onProxy, want string }{
		{"IPv6 missing", "ip -6 addr flush dev eth0 scope global; ip -6 route flush default", "", endpoint4},
		{"IPv4 missing", "ip -4 addr flush dev eth0", "", endpoint6},
		{"IPv6 black-holed", "", fmt.Sprintf(blackHole, "ipv6"), endpoint4},
		{"IPv4 black-holed", "", fmt.Sprintf(blackHole, "ipv4"), endpoint6},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, nslab.Config{}).punctual()
			w.proxy.serve()
			w.client.serveDNS(netip.MustParseAddr("127.0.0.1"), nslab.Proxy4, nslab.Proxy6)
			w.client.write("/etc/resolv.conf", "nameserver 127.0.0.1\n")
			w.client.sh(c.onClient)
			w.proxy.sh(c.onProxy)
			invite := w.proxy.invite("laptop", "vpn.example.net:443").Invite
			w.client.start("up", "--foreground", invite)
			within(t, time.Second, "traffic", w.client.reaches(nslab.Origin4))
			if s := w.client.status(); s.Remote != c.want || s.Transport != "h3" {
				t.Errorf("connected to %s over %s", s.Remote, s.Transport)
			}
		})
	}
}

func TestFailoverToASecondProxy(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{}).punctual()
	// The second proxy is farther away, and has its own way to the origin.
	second := w.addHost("second")
	w.connect(w.Client.End("eth2", "203.0.113.2/25"), second.End("eth1", "203.0.113.1/25"), shaped(netlab.Shape{Delay: 100 * time.Millisecond}))
	w.connect(second.End("eth0", "203.0.113.130/25"), w.Origin.End("eth2", "203.0.113.129/25"), nil)
	must(t, second.DefaultRoute("eth0", netip.MustParseAddr("203.0.113.129")))

	const secondEndpoint = "203.0.113.1:443"
	invite := w.proxy.invite("laptop", secondEndpoint, "--endpoint", endpoint4).Invite
	for _, name := range []string{"/var/lib/tunnelctl/key.pem", "/var/lib/tunnelctl/users.json"} {
		must(t, second.WriteFile(name, []byte(w.proxy.read(name)), 0o600))
	}
	first := w.proxy.serve()
	second.serve()
	w.client.up(invite)
	w.client.awaitPing(nslab.Origin4)
	before := w.client.status()
	if before.Endpoint != endpoint4 {
		t.Fatalf("chose %s, which is the farther one", before.Endpoint)
	}
	first.kill()
	within(t, 5*time.Second, "traffic through the second proxy", func() error { return w.client.ping(nslab.Origin4) })
	if after := w.requireKept(before); after.Endpoint != secondEndpoint {
		t.Errorf("uses %s", after.Endpoint)
	}
}

func TestDeletedDeviceIsMadeAgain(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.tunnel()
	before, transfer := w.client.status(), w.client.stream(nslab.Origin4)
	w.client.sh("ip link delete " + before.Interface)
	transfer.awaitFlow()
	if s := w.requireKept(before); !strings.Contains(strings.Join(s.Warnings, "\n"), "made again") {
		t.Errorf("warnings: %q", s.Warnings)
	}
}
