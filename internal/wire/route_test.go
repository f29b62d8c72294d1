package wire

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

func TestRoutesSortAndMerge(t *testing.T) {
	got := Routes([]netip.Prefix{prefix("::/0"), prefix("128.0.0.0/1"), {}, prefix("10.0.1.0/24"), prefix("10.0.0.7/24"), prefix("10.0.0.0/30"), prefix("::/1")}, 0)
	want := []Route{route("10.0.0.0", "10.0.1.255", 0), route("128.0.0.0", "255.255.255.255", 0), route("::", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff", 0)}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestRoutesAgainstLinearSearch(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	nth := func(n int) netip.Addr {
		if n < 64 {
			return netip.AddrFrom4([4]byte{3: byte(n)})
		}
		return netip.AddrFrom16([16]byte{15: byte(n - 64)})
	}
	random := func() (prefixes []netip.Prefix) {
		for range rng.IntN(12) {
			a := nth(rng.IntN(128))
			prefixes = append(prefixes, netip.PrefixFrom(a, a.BitLen()-rng.IntN(6)).Masked())
		}
		return prefixes
	}
	contains := func(prefixes []netip.Prefix, a netip.Addr) bool {
		return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
	}
	for range 200 {
		a, b := random(), random()
		routes := Routes(a, 0)
		both := IntersectRoutes(routes, b)
		back, err := RoutePrefixes(routes, len(a))
		if err != nil || Validate(RouteAdvertisement{routes}) != nil || Validate(RouteAdvertisement{both}) != nil {
			t.Fatalf("%v and %v gave %v and %v: %v", a, b, routes, both, err)
		}
		for n := range 128 {
			dst := nth(n)
			inA, inB := contains(a, dst), contains(b, dst)
			if RoutesAllow(routes, dst, 6) != inA || contains(back, dst) != inA || RoutesAllow(both, dst, 6) != (inA && inB) {
				t.Fatalf("%v is misjudged for %v and %v", dst, a, b)
			}
		}
	}
}

// RFC 9484 §4.7.3: a range's protocol binds everything but ICMP.
func TestRouteProtocols(t *testing.T) {
	routes := []Route{route("10.0.0.0", "10.0.0.9", 6), route("10.0.1.0", "10.0.1.9", 17), route("2001:db8::", "2001:db8::9", 17)}
	for _, c := range []struct {
		dst      string
		protocol uint8
		want     bool
	}{
		{"10.0.0.1", 6, true}, {"10.0.0.1", 17, false}, {"10.0.1.9", 17, true}, {"10.0.1.9", 1, true}, {"10.0.1.9", 58, false},
		{"10.0.2.0", 1, false}, {"2001:db8::1", 58, true}, {"2001:db8::1", 1, false}, {"2001:db8::1", 0, false},
	} {
		dst, got := addr(c.dst), false
		if allocs := testing.AllocsPerRun(1, func() { got = RoutesAllow(routes, dst, c.protocol) }); got != c.want || allocs != 0 {
			t.Errorf("%s protocol %d: %v with %v allocations, want %v", c.dst, c.protocol, got, allocs, c.want)
		}
	}
}

func TestRoutePrefixesLimit(t *testing.T) {
	routes := []Route{route("0.0.0.1", "255.255.255.254", 0)}
	if got, err := RoutePrefixes(routes, 62); len(got) != 62 || err != nil {
		t.Errorf("got %d prefixes, %v; want 62", len(got), err)
	}
	if _, err := RoutePrefixes(routes, 61); err == nil {
		t.Error("the limit was not enforced")
	}
}
