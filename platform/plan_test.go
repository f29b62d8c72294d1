package platform

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func addresses(texts ...string) []netip.Addr {
	var list []netip.Addr
	for _, text := range texts {
		list = append(list, netip.MustParseAddr(text))
	}
	return list
}

// fateOf is the plain longest-prefix match that a routing table does.
func (p plan) fateOf(addr netip.Addr) fate {
	for bits := addr.BitLen(); bits >= 0; bits-- {
		if f, ok := p[netip.PrefixFrom(addr, bits).Masked()]; ok {
			return f
		}
	}
	return direct
}

func TestPlan(t *testing.T) {
	around := surroundings{lan: prefixes("192.168.1.0/24", "198.51.100.0/24", "0.0.0.0/1"), inner: prefixes("172.17.0.0/16", "128.0.0.0/1")}
	for name, c := range map[string]struct {
		state ClientState
		want  map[string]fate
	}{
		"a full tunnel takes the LAN, but not containers": {
			ClientState{Routes: everything},
			map[string]fate{"203.0.113.1": tunneled, "192.168.1.1": tunneled, "172.17.0.2": direct, "fe80::1": linkOnly, "224.0.0.251": tunneled},
		},
		"a family with no address is blocked": {
			ClientState{Routes: everything}, map[string]fate{"2001:db8::1": blocked},
		},
		"only private subnets count as the LAN": {
			ClientState{Routes: everything, AllowLAN: true},
			map[string]fate{"192.168.1.1": direct, "192.168.2.1": tunneled, "198.51.100.1": tunneled, "10.0.0.1": tunneled, "224.0.0.251": direct, "fe80::1": direct},
		},
		"a narrower route beats the LAN": {
			ClientState{Routes: prefixes("0.0.0.0/0", "192.168.1.53/32"), AllowLAN: true},
			map[string]fate{"192.168.1.53": tunneled, "192.168.1.1": direct},
		},
		"Exclude beats narrower routes and blocks": {
			ClientState{Routes: prefixes("10.0.0.0/8", "10.1.2.0/24"), Blocked: prefixes("2001:db8::/48"), Exclude: prefixes("10.1.0.0/16", "2001:db8::/32")},
			map[string]fate{"10.1.2.3": direct, "10.2.0.1": tunneled, "2001:db8::1": direct, "203.0.113.1": direct},
		},
		"Routes beat narrower blocks": {
			ClientState{Routes: prefixes("10.0.0.0/8"), Blocked: prefixes("0.0.0.0/0", "10.1.0.0/16")},
			map[string]fate{"10.1.0.1": tunneled, "203.0.113.1": blocked},
		},
		"a site's own networks stay outside": {
			ClientState{Routes: everything, Forward: prefixes("203.0.113.0/24")}, map[string]fate{"203.0.113.1": direct},
		},
	} {
		p := makePlan(c.state, addresses("100.96.0.2"), around)
		for addr, want := range c.want {
			if got := p.fateOf(netip.MustParseAddr(addr)); got != want {
				t.Errorf("%s: %s has fate %d, want %d", name, addr, got, want)
			}
		}
	}
}

func TestFlattenAgreesWithLongestMatch(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	// Only the first byte varies, so every case can be checked.
	addr := func(first int, six bool) netip.Addr {
		if six {
			return netip.AddrFrom16([16]byte{byte(first)})
		}
		return netip.AddrFrom4([4]byte{byte(first)})
	}
	for range 200 {
		p := plan{}
		for range random.IntN(24) {
			p[netip.PrefixFrom(addr(random.IntN(256), random.IntN(2) == 0), random.IntN(9)).Masked()] = fate(random.IntN(4))
		}
		flat := p.flatten(tunneled, blocked)
		if !slices.IsSortedFunc(flat, netip.Prefix.Compare) {
			t.Fatalf("%v is out of order", flat)
		}
		for i := range 512 {
			a, covers, want := addr(i/2, i%2 == 0), 0, 0
			for _, prefix := range flat {
				if prefix.Contains(a) {
					covers++
				}
			}
			if f := p.fateOf(a); f == tunneled || f == blocked {
				want = 1
			}
			if covers != want {
				t.Fatalf("%v flattens to %v, which covers %s %d times", p, flat, a, covers)
			}
		}
	}
}

func TestBadStateNeverReachesTheHost(t *testing.T) {
	mac := newFakeMac()
	c := mac.open(t, t.TempDir())
	before := mac.String()
	bad := map[string]func(*ClientState){
		"interface name": func(s *ClientState) { s.Interface = "utun4\npass all" },
		"MTU":            func(s *ClientState) { s.MTU = 10 },
		"prefix":         func(s *ClientState) { s.Exclude = []netip.Prefix{{}} },
		"plain IP":       func(s *ClientState) { s.DNS.Servers = addresses("fe80::1%a\nb") },
	}
	try := func(cause string, spoil func(*ClientState)) {
		t.Helper()
		s := fullTunnel()
		spoil(&s)
		if err := c.Apply(s); err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "\n") {
			t.Errorf("got %q, want one line about the %s", err, cause)
		}
	}
	for cause, spoil := range bad {
		try(cause, spoil)
	}
	for _, name := range []string{"a/b", "..", "../../etc/passwd", "a\nnameserver 192.0.2.6", `a"b`, "a'b", "a b", "-a", "$(a)", ""} {
		try("domain name", func(s *ClientState) { s.DNS.Domains = []string{name} })
		try("domain name", func(s *ClientState) { s.DNS.Search = []string{name} })
	}
	mac.require(t, before)
}
