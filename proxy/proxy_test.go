package proxy

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/lease"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
)

func requireSameAddresses(t *testing.T, got, want *guest) {
	t.Helper()
	if got.v4 != want.v4 || got.v6 != want.v6 {
		t.Fatalf("got %v and %v, want %v and %v", got.v4, got.v6, want.v4, want.v6)
	}
}

func TestAClientThatComesBackReplacesItsOwnTunnelOnly(t *testing.T) {
	simulate(t, Config{}, func(t *testing.T, r *rig) {
		old := r.join(ask{user: "one"}.again(nil, "phone"))
		for _, a := range []ask{ask{user: "one"}.again(old, "tablet"), ask{user: "two"}.again(old, "phone"), {user: "one"}} {
			if g := r.join(a); g.v4 == old.v4 || g.v6 == old.v6 {
				t.Errorf("%+v took the phone's address", a)
			}
			r.carries(old, old.v4, origin4)
		}
		g := r.join(ask{user: "one"}.again(old, "phone"))
		requireSameAddresses(t, g, old)
		receive(t, "the old tunnel's end", old.ended)
		pass(time.Second)
		r.carries(g, g.v4, origin4)
		r.carries(g, g.v6, origin6)
		if s := r.Stats(); s.Tunnels != 4 || s.RxPackets != 5 || s.TxPackets != 5 {
			t.Errorf("stats are %+v", s)
		}
	})
}

func TestKeyAndLeasesSurviveARestart(t *testing.T) {
	cfg := Config{StateDir: stateWith(t, "one", "two")}
	simulate(t, cfg, func(t *testing.T, r *rig) {
		chosen := &guest{v4: addr("100.96.7.7"), v6: addr("fd6b:9c1e:47d2::77")}
		requireSameAddresses(t, r.join(ask{user: "one"}.again(chosen, "")), chosen)
		pass(time.Millisecond)
		if stored, err := lease.Load(cfg.StateDir); len(stored) != 2 {
			t.Errorf("a crash now would leave %v, %v", stored, err)
		}
		pin := r.Pin()
		if r = r.restart(cfg); r.Pin() != pin {
			t.Error("the key has changed")
		}
		if g := r.join(ask{user: "two"}.again(chosen, "")); g.v4 == chosen.v4 {
			t.Error("another user got a leased address")
		}
		requireSameAddresses(t, r.join(ask{user: "one"}), chosen)
	})
}

func TestAFleetNeedsOnlyTheKeyAndTheUsers(t *testing.T) {
	first, second := stateWith(t, "one", "two"), t.TempDir()
	simulate(t, Config{StateDir: first}, func(t *testing.T, r *rig) {
		for _, name := range []string{"key.pem", "users.json"} {
			must(t, os.Symlink(filepath.Join(first, name), filepath.Join(second, name)))
		}
		other := newRig(t, Config{StateDir: second}, netlab.NewNetwork())
		phone, tablet := r.join(ask{user: "one"}), r.join(ask{user: "one"})
		other.join(ask{user: "two"})
		requireSameAddresses(t, other.join(ask{user: "one"}.again(tablet, "tablet")), tablet)
		requireSameAddresses(t, other.join(ask{user: "one"}.again(phone, "phone")), phone)
		if other.Pin() != r.Pin() || other.keys.resetKey(netip.MustParseAddrPort("192.0.2.9:443")) == r.server.ResetKey {
			t.Error("two proxies must share their pin, and not their reset key")
		}
	})
}

func TestAClientLearnsOfARestartAtOnce(t *testing.T) {
	cfg := Config{StateDir: stateWith(t, "one")}
	simulate(t, cfg, func(t *testing.T, r *rig) {
		g := r.join(ask{user: "one"})
		r.access.Set(netlab.Shape{Outage: true}) // so the proxy's end goes unheard, as in a crash
		r.restart(cfg)
		r.access.Set(netlab.Shape{Delay: time.Millisecond})
		g.send(udp(g.v4, origin4))
		if pass(10 * time.Millisecond); g.open() || !errors.As(g.err, new(*quic.StatelessResetError)) {
			t.Errorf("the stream has error %v", g.err)
		}
	})
}

func TestLeasesThatCannotBeStoredStopNobody(t *testing.T) {
	dir := stateWith(t, "one")
	must(t, os.Mkdir(filepath.Join(dir, "leases.json.lock"), 0o700))
	simulate(t, Config{StateDir: dir}, func(t *testing.T, r *rig) {
		for range 3 {
			g := r.join(ask{user: "one"})
			r.carries(g, g.v4, origin4)
		}
		if pass(time.Second); strings.Count(r.log.String(), "leases are not being stored") != 1 {
			t.Error("want one warning")
		}
	})
}

func TestDrainingClosesQuietTunnelsFirst(t *testing.T) {
	simulate(t, Config{Settings: Settings{Drain: 5 * time.Second}}, func(t *testing.T, r *rig) {
		quiet, busy := r.join(ask{user: "one"}), r.join(ask{user: "two"})
		start := time.Now()
		r.stop()
		pass(0)
		if _, err := r.dial(carrier.H3); err == nil || !r.Stats().Draining {
			t.Error("a new connection is accepted")
		}
		u, h := ask{user: "two"}.request()
		if _, _, err := busy.conn.Connect(t.Context(), u, h); err == nil || !strings.Contains(err.Error(), "stopping") {
			t.Errorf("a new request on an old connection: %v", err)
		}
		for ; time.Since(start) < 4900*time.Millisecond; pass(300 * time.Millisecond) {
			r.carries(busy, busy.v4, origin4)
			if time.Since(start) > 2*quietTime && quiet.open() {
				t.Fatal("the quiet tunnel is open")
			}
		}
		must(t, r.stopped())
		if receive(t, "the busy tunnel's end", busy.ended); time.Since(start) > 5500*time.Millisecond {
			t.Errorf("draining took %v", time.Since(start))
		}
	})
}

func TestServeReportsAFailedDevice(t *testing.T) {
	simulate(t, Config{Settings: Settings{Drain: time.Hour}}, func(t *testing.T, r *rig) {
		g := r.join(ask{user: "one"})
		close(r.dev.toProxy)
		if err := r.stopped(); err == nil || !strings.Contains(err.Error(), "test0 failed: it was unplugged") {
			t.Errorf("Serve returned %v", err)
		}
		receive(t, "the tunnel's end", g.ended)
	})
}

func TestTheLogSaysThatAClientLeft(t *testing.T) {
	for _, via := range []carrier.Transport{carrier.H3, carrier.H2, carrier.H1} {
		r := newRig(t, Config{}, nil)
		g := r.join(ask{user: "one", via: via})
		if via != carrier.H3 { // there, the end of the connection may overtake that of the stream
			g.stream.Close(carrier.Done)
		}
		must(t, g.conn.Close())
		for start := time.Now(); !strings.Contains(r.log.String(), "tunnel closed") && time.Since(start) < patience; {
			time.Sleep(time.Millisecond)
		}
		if !strings.Contains(r.log.String(), `reason="the client left"`) {
			t.Errorf("over %v the log gives another reason", via)
		}
	}
}

func TestPeers(t *testing.T) {
	simulate(t, Config{Settings: Settings{MTU: 1000}}, func(t *testing.T, r *rig) {
		r.join(ask{user: "two"})
		g := r.join(ask{user: "one"})
		r.carries(g, g.v4, origin4)
		g.bounces(udp(origin4, origin4), 3, 13)
		peers := r.Peers()
		if p := peers[0]; len(peers) != 2 || p.Name != "one" || p.Transport != "h3" || p.Remote != g.conn.LocalAddr() ||
			p.Addresses[0].Addr() != g.v4 || p.RxBytes != 28 || p.Drops["source"] != 1 || p.MTU != 1000 || p.RTT2 != nil {
			t.Errorf("peers are %+v", peers)
		}
	})
}

func TestListenRefusesABadConfigAndClosesWhatItWasGiven(t *testing.T) {
	for want, change := range map[string]func(*Config){
		"nobody could connect": func(c *Config) { c.Users = nil },
		"no token":             func(c *Config) { c.Users[0].Token = "" },
		"same token":           func(c *Config) { c.Users = append(c.Users, c.Users[0]) },
		"give both":            func(c *Config) { c.CertFile = "cert.pem" },
		"cannot read":          func(c *Config) { c.ClientCAFile = filepath.Join(t.TempDir(), "missing") },
		"overlap":              func(c *Config) { c.Pools = prefixes("10.0.0.0/8", "10.0.0.0/24") },
		"not a network":        func(c *Config) { c.Routes = prefixes("10.0.0.1/8") },
		"NAT64":                func(c *Config) { c.PREF64 = prefixes("64:ff9b::/95") },
		"need a resolver":      func(c *Config) { c.DNSDomains = []string{"corp.example"} },
		"no extension":         func(c *Config) { c.Extensions = []string{"pong"} },
		"names or none":        func(c *Config) { c.Extensions = []string{"none", "ping"} },
		"MTU":                  func(c *Config) { c.MTU = 100 },
		"negative":             func(c *Config) { c.MaxTunnels = -1 },
	} {
		synctest.Test(t, func(t *testing.T) {
			dev := newDevice()
			_, socket, _ := netlab.Pair(netlab.Config{})
			cfg := Config{Device: dev, PacketConn: socket, Users: []User{{Name: "one", Token: "t"}}}
			change(&cfg)
			if _, err := Listen(cfg); !errors.As(err, new(*config.Error)) || !strings.Contains(err.Error(), want) {
				t.Fatalf("got %v, want %q", err, want)
			}
			receive(t, "the device to close", dev.closed)
			if _, _, err := socket.ReadFrom(nil); !errors.Is(err, net.ErrClosed) {
				t.Errorf("the socket gives %v", err)
			}
		})
	}
}

func TestTheProxyOffersItselfAsResolverOnlyInAFullTunnel(t *testing.T) {
	for _, c := range []struct {
		settings Settings
		canRelay bool
		want     []netip.Addr
	}{
		{Settings{}, true, []netip.Addr{addr("100.96.0.1")}},
		{Settings{Routes: prefixes("10.0.0.0/8", "0.0.0.0/0")}, true, []netip.Addr{addr("100.96.0.1")}},
		{Settings{DNS: []netip.Addr{origin4}}, true, []netip.Addr{origin4}},
		{Settings{Routes: prefixes("10.0.0.0/8")}, true, nil},
		{Settings{NoDNS: true}, true, nil},
		{Settings{}, false, nil},
	} {
		if got := newRules(c.settings, defaultPools, nil, c.canRelay).resolvers; !slices.Equal(got, c.want) {
			t.Errorf("%+v offers %v", c, got)
		}
	}
}

func TestSharedAddresses(t *testing.T) {
	subnets := prefixes("192.168.1.5/24", "10.0.0.1/31", "10.0.0.9/32", "2001:db8::5/64")
	if got := sharedAddresses(subnets); !slices.Equal(got, []netip.Addr{addr("192.168.1.255"), addr("2001:db8::")}) {
		t.Errorf("got %v", got)
	}
}
