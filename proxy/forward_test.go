package proxy

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/gaissmai/bart"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/wire"
	"github.com/tunnelctl/tunnelctl/tun"
)

func TestOneBatchIsSharedOutAmongClients(t *testing.T) {
	simulate(t, Config{}, func(t *testing.T, r *rig) {
		one, two := r.join(ask{user: "one"}), r.join(ask{user: "two"})
		var batch []*packet.Buffer
		for _, dst := range []netip.Addr{one.v4, one.v4, two.v4, origin4, one.v4} {
			b := packet.NewBuffer()
			b.Len = copy(b.Raw[packet.Headroom:], udp(origin4, dst))
			must(t, packet.Parse(b.Bytes(), &b.Info))
			batch = append(batch, b)
		}
		r.forward(batch)
		for _, g := range []*guest{one, one, one, two} {
			g.gets(udp(origin4, g.v4))
		}
		if drops := r.Stats().Drops; fmt.Sprint(drops) != "map[no_tunnel:1]" {
			t.Errorf("drops are %v", drops)
		}
	})
}

func TestAClientThatIsGoneHoldsNobodyUp(t *testing.T) {
	simulate(t, Config{}, func(t *testing.T, r *rig) {
		gone := r.join(ask{user: "one"})
		r.access.Set(netlab.Shape{Outage: true})
		r.access = r.network.NewAccess(lastMile)
		g := r.join(ask{user: "two"})
		start, flood := time.Now(), ip(origin4, gone.v4, packet.ProtoUDP, 64, make([]byte, 1000))
		for range 20_000 {
			r.dev.toProxy <- flood
		}
		r.carries(g, g.v4, origin4)
		if took, drops := time.Since(start), r.Stats().Drops; took > 10*time.Millisecond || drops["queue_full"] < 15_000 {
			t.Errorf("the other client waited %v; drops are %v", took, drops)
		}
	})
}

// The hop is counted as RFC 9484, section 7.2 asks.
func TestClientsReachEachOtherOnlyIfAllowed(t *testing.T) {
	simulate(t, Config{Settings: Settings{Routes: prefixes("100.96.0.0/16", "198.51.100.0/24")}}, func(t *testing.T, r *rig) {
		one, two := r.join(ask{user: "one"}), r.join(ask{user: "two"})
		one.bounces(udp(one.v4, two.v4), 3, 13)
		one.bounces(udp(one.v6, two.v6), 1, 1)

		must(t, r.Reload(Settings{Routes: prefixes("198.51.100.0/24"), ClientToClient: true}))
		one.hears("routes 100.96.0.0/16 198.51.100.0/24 fd6b:9c1e:47d2::/64")
		var batch []byte
		for _, pkt := range [][]byte{udp(one.v4, origin4), udp(one.v4, two.v4), tcp(one.v4, origin4)} {
			batch = wire.AppendCapsule(batch, &wire.Datagram{Payload: append([]byte{0}, pkt...)})
		}
		one.write(batch)
		r.gets(udp(one.v4, origin4))
		two.gets(ip(one.v4, two.v4, packet.ProtoUDP, 63, udpHeader))
		r.gets(tcp(one.v4, origin4))
		one.bounces(ip(one.v6, two.v6, packet.ProtoUDP, 1, udpHeader), 3, 0)
	})
}

var siteUsers = []User{
	{Name: "branch", Token: "branch-token", Grants: prefixes("192.168.20.0/23", "100.96.0.0/24")},
	{Name: "two", Token: "two-token"},
}

func TestOnlyGrantedSitesAreRouted(t *testing.T) {
	simulate(t, Config{Users: siteUsers}, func(t *testing.T, r *rig) {
		g, other, host := r.join(ask{user: "branch"}), r.join(ask{user: "two"}), addr("192.168.20.5")
		if grants, _ := wire.Prefixes(g.response.Header, wire.HeaderGrants); fmt.Sprint(grants) != "[192.168.20.0/23 100.96.0.0/24]" {
			t.Errorf("the response grants %v", grants)
		}
		g.bounces(udp(host, origin4), 3, 13)
		g.advertise("192.168.20.0/24", "192.168.30.0/24")
		other.advertise("192.168.20.0/25")
		r.carries(g, host, origin4)
		g.bounces(udp(addr("192.168.30.5"), origin4), 3, 13)
		other.bounces(udp(host, origin4), 3, 13)
		other.bounces(udp(other.v4, host), 3, 13)
		if p := r.Peers()[0]; fmt.Sprint(p.Advertised) != "[192.168.20.0/24]" || !strings.Contains(fmt.Sprint(p.Warnings), "192.168.30.0/24 is advertised but not granted") {
			t.Errorf("the peer is %+v", p)
		}

		// Each advertisement replaces the last (RFC 9484, section 4.7.3).
		g.advertise("100.96.0.0/24")
		g.bounces(udp(host, origin4), 3, 13)
		if p := r.Peers()[0]; len(p.Advertised) != 0 || !strings.Contains(fmt.Sprint(p.Warnings), "overlaps the address pool") {
			t.Errorf("the peer is %+v", p)
		}
	})
}

func TestASiteGoesToItsNewestTunnelAndOthersHearOfIt(t *testing.T) {
	settings := Settings{Routes: prefixes("198.51.100.0/24"), ClientToClient: true}
	simulate(t, Config{Users: siteUsers, Settings: settings, Pools: prefixes("10.8.0.0/24")}, func(t *testing.T, r *rig) {
		first, other, host := r.join(ask{user: "branch"}), r.join(ask{user: "two"}), addr("192.168.20.5")
		first.advertise("192.168.20.0/24")
		other.hears("routes 10.8.0.0/24 192.168.20.0/24 198.51.100.0/24")
		other.send(udp(other.v4, host))
		first.gets(ip(other.v4, host, packet.ProtoUDP, 63, udpHeader))
		if len(first.capsules) > 0 {
			t.Errorf("a site is told of itself: %s", describe(<-first.capsules))
		}

		second := r.join(ask{user: "branch"})
		second.advertise("192.168.20.0/24")
		second.hears("routes 10.8.0.0/24 198.51.100.0/24")
		r.carries(second, host, origin4)
		second.stream.Close(carrier.Done)
		pass(time.Second)
		r.carries(first, host, origin4)
		first.stream.Close(carrier.Done)
		other.hears("routes 10.8.0.0/24 198.51.100.0/24")
	})
}

func TestAPacketForASiteThatHasJustGoneStaysOffTheHostsNetwork(t *testing.T) {
	simulate(t, Config{Users: siteUsers, Settings: Settings{ClientToClient: true}}, func(t *testing.T, r *rig) {
		branch, other := r.join(ask{user: "branch"}), r.join(ask{user: "two"})
		branch.advertise("192.168.20.0/24")
		s, pkt := r.owner(other.v4), udp(other.v4, addr("192.168.20.5"))
		var info packet.Info
		must(t, packet.Parse(pkt, &info))
		if why := s.admit(pkt, &info); why != drop.None {
			t.Fatalf("refused as %v", why)
		}
		branch.advertise()
		must(t, s.deliver([][]byte{pkt}))
		r.carries(other, other.v4, origin4)
	})
}

// Without PING, only a new connection brings QUIC's packet size down.
func TestATunnelEndsWhenOnlySmallPacketsStillArrive(t *testing.T) {
	simulate(t, Config{}, func(t *testing.T, r *rig) {
		g := r.join(ask{user: "one"})
		download := func(d time.Duration) {
			for end := time.Now().Add(d); g.open() && time.Now().Before(end); pass(100 * time.Millisecond) {
				r.dev.toProxy <- ip(origin4, g.v4, packet.ProtoUDP, 64, make([]byte, 1330))
				r.dev.toProxy <- udp(origin4, g.v4)
			}
		}
		download(10 * time.Second)
		if !g.open() || r.Peers()[0].MTU < 1350 {
			t.Fatalf("on a sound path, the peers are %+v", r.Peers())
		}
		r.access.Set(netlab.Shape{Delay: time.Millisecond, MTU: 1350})
		download(10 * time.Second)
		if g.open() || !strings.Contains(r.log.String(), errRedial.Error()) {
			t.Errorf("the peers are %+v", r.Peers())
		}
	})
}

type sink struct{ tun.Device }

func (sink) Write([][]byte) error { return nil }

// upstream returns a function that takes a batch from a tunnel to the device,
// at a proxy with a thousand clients.
func upstream(t testing.TB) func() {
	p := &Proxy{device: sink{}, pools: defaultPools}
	p.compile(Settings{ClientToClient: true})
	p.owners.Store(new(bart.Table[*session]))
	s, src := &session{proxy: p}, addr("100.96.0.2")
	for range 1000 {
		src = src.Next()
		p.setOwner(netip.PrefixFrom(src, 32), s)
	}
	batch := [][]byte{tcp(src, origin4), packet.AppendEchoRequest(nil, src, origin4, 1, 1)}
	var info packet.Info
	return func() {
		for _, pkt := range batch {
			if packet.Parse(pkt, &info) != nil || s.admit(pkt, &info) != drop.None {
				t.Fatalf("%x is refused", pkt)
			}
		}
		if err := s.deliver(batch); err != nil {
			t.Fatal(err)
		}
	}
}

func TestThePacketPathAllocatesNothing(t *testing.T) {
	if n := testing.AllocsPerRun(100, upstream(t)); n != 0 {
		t.Errorf("%v allocations for a batch", n)
	}
}

func BenchmarkAdmitAndDeliverTwoPackets(b *testing.B) {
	run := upstream(b)
	b.ReportAllocs()
	for b.Loop() {
		run()
	}
}
