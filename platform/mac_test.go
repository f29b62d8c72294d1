package platform

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func fullTunnel() ClientState {
	return ClientState{
		Interface: "utun4", MTU: 1400, Addresses: addresses("100.96.0.2", "fd00::2"),
		Routes: everything, DNS: DNS{Servers: addresses("100.96.0.1")},
	}
}

// withMac runs a test in virtual time.
func withMac(t *testing.T, test func(t *testing.T, mac *fakeMac, dir string)) {
	synctest.Test(t, func(t *testing.T) { test(t, newFakeMac(), t.TempDir()) })
}

// settleDown lets the client act on the notices so far.
func settleDown() {
	time.Sleep(tick / 2)
	synctest.Wait()
}

func (m *fakeMac) requireExits(t *testing.T, want map[string]int) {
	t.Helper()
	for dst, index := range want {
		if got := m.exit(dst); got != index {
			t.Errorf("%s leaves by interface %d, want %d (0 is blocked)", dst, got, index)
		}
	}
}

func TestMacReachesEachStateFromAnyOther(t *testing.T) {
	withMac(t, func(t *testing.T, mac *fakeMac, dir string) {
		cases := []struct {
			change func(*ClientState)
			exits  map[string]int
		}{
			{func(*ClientState) {}, map[string]int{"203.0.113.1": utun, "2001:db8::1": utun, "192.168.1.9": 0}},
			{func(s *ClientState) { s.AllowLAN, s.KillSwitch = true, true }, map[string]int{"192.168.2.9": utun, "192.168.1.9": en0, "10.7.0.1": en1}},
			{func(s *ClientState) { s.MTU = 1200 }, map[string]int{"203.0.113.1": utun, "2001:db8::1": 0}},
			{func(s *ClientState) { s.Addresses = addresses("100.96.0.3") }, map[string]int{"203.0.113.1": utun, "2001:db8::1": 0}},
			{func(s *ClientState) { s.Exclude = prefixes("203.0.113.1/32") }, map[string]int{"203.0.113.1": en0, "203.0.113.0": utun}},
			{func(s *ClientState) { s.Routes, s.DNS = prefixes("10.0.0.0/16"), DNS{} }, map[string]int{"203.0.113.1": en0, "10.0.0.1": utun}},
			{func(s *ClientState) { s.Routes, s.DNS.Domains = nil, []string{"a.example"} }, map[string]int{"203.0.113.1": en0}},
		}
		before := mac.String()
		c := mac.open(t, dir)
		random, first := rand.New(rand.NewPCG(3, 4)), map[int]string{}
		for range 100 {
			i, s := random.IntN(len(cases)), fullTunnel()
			cases[i].change(&s)
			check(t, c.Apply(s))
			mac.requireExits(t, cases[i].exits)
			if first[i] == "" {
				first[i] = mac.String()
			}
			mac.require(t, first[i])
		}
		s := fullTunnel()
		s.Forward = prefixes("10.7.0.0/24")
		check(t, c.Apply(s))
		if mac.settings["net.inet.ip.forwarding"] != "1" {
			t.Error("a site does not forward")
		}
		check(t, c.Close())
		mac.closeDevice()
		mac.require(t, before)
	})
}

func TestMacNeverDeletesARouteInItsWay(t *testing.T) {
	withMac(t, func(t *testing.T, mac *fakeMac, dir string) {
		mac.table = append(mac.table, via("0.0.0.0/1", en0), via("198.51.100.0/24", en0), via("198.51.100.7/32", en0))
		mac.hidden = prefixes("128.0.0.0/1")
		theirs := append(slices.Clone(mac.table), via("128.0.0.0/1", en0))
		c := mac.open(t, dir)
		check(t, c.Apply(fullTunnel()))
		mac.requireExits(t, map[string]int{"203.0.113.1": 0})
		settleDown()
		mac.requireExits(t, map[string]int{"10.0.0.1": utun, "203.0.113.1": utun, "198.51.100.6": utun, "198.51.100.7": 0})
		if got := c.Warnings(); len(got) != 1 || !strings.Contains(got[0], "198.51.100.7 is blocked") {
			t.Errorf("the warnings are %q", got)
		}
		check(t, c.Apply(ClientState{Interface: "utun4"}))
		if !slices.Equal(mac.table, theirs) {
			t.Errorf("the routes are %v, want %v", mac.table, theirs)
		}
	})
}

func TestMacRecoversByItselfFromACrash(t *testing.T) {
	withMac(t, func(t *testing.T, mac *fakeMac, dir string) {
		before := mac.String()
		c := mac.open(t, dir)
		check(t, c.Apply(fullTunnel()))
		if got, want := mac.dnsKeys(), `ServerAddresses * 100.96.0.1 SupplementalMatchDomains * "" SupplementalMatchDomainsNoSearch # 1`; got != want {
			t.Errorf("the dynamic store has %s, want %s", got, want)
		}
		mac.crash(c)
		if keys := mac.dnsKeys(); keys != "" {
			t.Errorf("the dynamic store still has %s", keys)
		}
		mac.requireExits(t, map[string]int{"203.0.113.1": en0, "192.168.1.1": en0})
		mac.open(t, dir)
		mac.require(t, before)
	})
}

func TestMacKillSwitchOutlivesACrash(t *testing.T) {
	withMac(t, func(t *testing.T, mac *fakeMac, dir string) {
		before := mac.String()
		c, s := mac.open(t, dir), fullTunnel()
		check(t, c.Apply(s))
		s.KillSwitch = true
		check(t, c.Apply(s))
		mac.crash(c)
		c = mac.open(t, dir)
		check(t, c.host.protect(3, netip.MustParseAddrPort("192.0.2.1:443")))
		check(t, c.Detach())
		mac.requireExits(t, map[string]int{"203.0.113.1": 0, "2001:db8::1": 0})
		if rules := fmt.Sprint(slices.Collect(maps.Values(mac.anchors))); !strings.Contains(rules, "to 192.0.2.1 port 443 user root") {
			t.Errorf("the proxy cannot be reached through:\n%s", rules)
		}
		check(t, mac.open(t, dir).Close())
		mac.require(t, before)
	})
}

func TestMacKillSwitchFailsIfPFIgnoresIt(t *testing.T) {
	withMac(t, func(t *testing.T, mac *fakeMac, dir string) {
		mac.mainRules = "scrub-anchor \"com.apple/*\" all\npass all\n"
		c, s := mac.open(t, dir), fullTunnel()
		if check(t, c.Apply(s)); len(c.Warnings()) != 1 {
			t.Errorf("the warnings are %q", c.Warnings())
		}
		s.KillSwitch = true
		if err := c.Apply(s); err == nil || !strings.Contains(err.Error(), "/etc/pf.conf") {
			t.Errorf("got %v, want advice about pf.conf", err)
		}
	})
}

func TestDetachAfterAFailedApplyKeepsOnlyAnEarlierKillSwitch(t *testing.T) {
	withMac(t, func(t *testing.T, mac *fakeMac, dir string) {
		s := fullTunnel()
		s.KillSwitch = true
		failAndDetach := func() {
			rules := mac.mainRules
			mac.mainRules = "pass all\n"
			c := mac.open(t, dir)
			if c.Apply(s) == nil {
				t.Fatal("Apply succeeded although pf ignores the anchor")
			}
			check(t, c.Detach())
			mac.mainRules = rules
		}
		before := mac.String()
		failAndDetach()
		mac.require(t, before)

		c := mac.open(t, dir)
		check(t, c.Apply(s))
		mac.crash(c)
		failAndDetach()
		mac.requireExits(t, map[string]int{"203.0.113.1": 0})
	})
}

func TestMacRepairsWhatOthersUndo(t *testing.T) {
	withMac(t, func(t *testing.T, mac *fakeMac, dir string) {
		c := mac.open(t, dir)
		s := fullTunnel()
		for i := range 40 {
			s.DNS.Domains = append(s.DNS.Domains, strings.Repeat(strings.Repeat("a", 61)+".", 4)+fmt.Sprint("b", i))
		}
		check(t, c.Apply(s))
		want := mac.String()
		mac.change(func() {
			mac.closeDevice()
			clear(mac.anchors)
			clear(mac.tokens)
			clear(mac.children[1].keys)
		})
		settleDown()
		mac.require(t, want)
		if len(c.Events()) > 0 {
			t.Error("a change to the tunnel's own device counts as a new network")
		}
	})
}

func TestMacFollowsTheNetwork(t *testing.T) {
	withMac(t, func(t *testing.T, mac *fakeMac, dir string) {
		c := mac.open(t, dir)
		check(t, c.Apply(fullTunnel()))
		bound := func(peer string) (int, error) {
			err := c.host.protect(3, netip.MustParseAddrPort(peer))
			return mac.bound[3], err
		}
		for peer, want := range map[string]int{"192.0.2.1:443": en0, "10.7.0.1:443": en1} {
			if got, err := bound(peer); got != want || err != nil {
				t.Errorf("a socket for %s is bound to %d (%v), want %d", peer, got, err, want)
			}
		}
		if got := c.host.resolvers(); !slices.Equal(got, addresses("192.168.1.1")) {
			t.Errorf("the resolvers outside the tunnel are %v", got)
		}

		mac.change(func() { mac.table = mac.table[1:] })
		settleDown()
		if _, err := bound("192.0.2.1:443"); !errors.Is(err, syscall.ENETUNREACH) {
			t.Errorf("with no default route, got %v", err)
		}
		mac.change(func() { mac.table = append(mac.table, via("0.0.0.0/0", en1)) })
		settleDown()
		if got, _ := bound("192.0.2.1:443"); got != en1 {
			t.Errorf("a new socket is bound to %d, want %d", got, en1)
		}
		if len(c.Events()) != 1 || <-c.Events() != NetworkChanged {
			t.Error("there is no event")
		}
	})
}
