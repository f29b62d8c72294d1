package wire

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	connectip "github.com/quic-go/connect-ip-go"
)

const (
	maxRouteLen = 1 + 16 + 16 + 1

	protocolAny    = 0
	protocolICMP   = 1
	protocolICMPv6 = 58
)

// Route is an inclusive range of destinations, for one IP protocol or, with 0, for all.
type Route = connectip.IPRoute

// RouteAdvertisement lists every destination that its receiver may send to (RFC 9484 §4.7.3).
type RouteAdvertisement struct{ Routes []Route }

func (RouteAdvertisement) capsuleType() uint64 { return typeRouteAdvertisement }

func (a RouteAdvertisement) appendValue(dst []byte) []byte {
	for _, r := range a.Routes {
		dst = append(dst, ipVersion(r.StartIP))
		dst = append(dst, r.StartIP.AsSlice()...)
		dst = append(dst, r.EndIP.AsSlice()...)
		dst = append(dst, r.IPProtocol)
	}
	return dst
}

func parseRouteAdvertisement(c *cursor) Capsule {
	var routes []Route
	for c.more() {
		version := c.uint(1)
		r := Route{StartIP: c.addr(version), EndIP: c.addr(version), IPProtocol: uint8(c.uint(1))}
		if err := checkNextRoute(routes, r); err != nil {
			c.fail(err)
		}
		routes = append(routes, r)
	}
	return RouteAdvertisement{routes}
}

// checkNextRoute applies the ordering and overlap rules of RFC 9484 §4.7.3.
func checkNextRoute(before []Route, r Route) error {
	switch {
	case len(before) == MaxRoutes:
		return fmt.Errorf("it has more than %d routes", MaxRoutes)
	case r.EndIP.Less(r.StartIP):
		return fmt.Errorf("range %v-%v ends before it starts", r.StartIP, r.EndIP)
	case len(before) > 0 && compareEnd(before[len(before)-1], r) >= 0:
		return fmt.Errorf("range %v-%v is out of order or overlaps the one before", r.StartIP, r.EndIP)
	case r.IPProtocol != protocolAny && overlaps(before, Route{StartIP: r.StartIP, EndIP: r.EndIP}):
		return fmt.Errorf("range %v-%v overlaps one for all protocols", r.StartIP, r.EndIP)
	}
	return nil
}

// compareGroup orders routes by IP version and then protocol.
func compareGroup(a, b Route) int {
	return cmp.Or(a.StartIP.BitLen()-b.StartIP.BitLen(), int(a.IPProtocol)-int(b.IPProtocol))
}

// compareEnd is negative if all of a comes before b in an advertisement.
func compareEnd(a, b Route) int {
	return cmp.Or(compareGroup(a, b), a.EndIP.Compare(b.StartIP))
}

// overlaps reports whether a route of r's own protocol shares an address with it.
func overlaps(routes []Route, r Route) bool {
	i, _ := slices.BinarySearchFunc(routes, r, compareEnd)
	return i < len(routes) && compareGroup(routes[i], r) == 0 && !r.EndIP.Less(routes[i].StartIP)
}

// RoutesAllow reports whether routes, in the order of an advertisement, cover a
// packet. ICMP may go to a range of any protocol (RFC 9484 §4.7.3).
func RoutesAllow(routes []Route, dst netip.Addr, protocol uint8) bool {
	covered := func(protocol uint8) bool {
		return overlaps(routes, Route{StartIP: dst, EndIP: dst, IPProtocol: protocol})
	}
	if covered(protocolAny) || covered(protocol) {
		return true
	}
	if isICMP := dst.Is4() && protocol == protocolICMP || dst.Is6() && protocol == protocolICMPv6; !isICMP {
		return false
	}
	for len(routes) > 0 {
		first := routes[0]
		if covered(first.IPProtocol) {
			return true
		}
		next, _ := slices.BinarySearchFunc(routes, first, func(a, b Route) int { return cmp.Or(compareGroup(a, b), -1) })
		routes = routes[next:]
	}
	return false
}

// Routes returns the advertisement that covers exactly the valid ones of prefixes.
func Routes(prefixes []netip.Prefix, protocol uint8) []Route {
	var routes []Route
	for _, p := range prefixes {
		if p.IsValid() {
			routes = append(routes, Route{StartIP: p.Masked().Addr(), EndIP: LastAddr(p), IPProtocol: protocol})
		}
	}
	return merge(routes)
}

// IntersectRoutes returns the parts of routes that lie inside prefixes.
func IntersectRoutes(routes []Route, prefixes []netip.Prefix) []Route {
	var parts []Route
	for _, bound := range Routes(prefixes, protocolAny) {
		for _, r := range routes {
			// Addresses sort by family first, so a range of the other family comes out empty.
			if r.StartIP.Less(bound.StartIP) {
				r.StartIP = bound.StartIP
			}
			if bound.EndIP.Less(r.EndIP) {
				r.EndIP = bound.EndIP
			}
			if !r.EndIP.Less(r.StartIP) {
				parts = append(parts, r)
			}
		}
	}
	return merge(parts)
}

// RoutePrefixes returns the fewest prefixes that cover routes, whatever their
// protocols. One range can need 254 of them, so the caller states a limit.
func RoutePrefixes(routes []Route, limit int) ([]netip.Prefix, error) {
	routes = slices.Clone(routes)
	for i := range routes {
		routes[i].IPProtocol = protocolAny
	}
	var prefixes []netip.Prefix
	for _, r := range merge(routes) {
		if prefixes = append(prefixes, r.Prefixes()...); len(prefixes) > limit {
			return nil, fmt.Errorf("the advertised routes need more than %d prefixes", limit)
		}
	}
	return prefixes, nil
}

// merge sorts routes in place and joins those of one protocol that touch.
func merge(routes []Route) []Route {
	slices.SortFunc(routes, func(a, b Route) int { return cmp.Or(compareGroup(a, b), a.StartIP.Compare(b.StartIP)) })
	merged := routes[:0]
	for _, r := range routes {
		if len(merged) > 0 {
			last := &merged[len(merged)-1]
			if compareGroup(*last, r) == 0 && !last.EndIP.Less(r.StartIP.Prev()) {
				if last.EndIP.Less(r.EndIP) {
					last.EndIP = r.EndIP
				}
				continue
			}
		}
		merged = append(merged, r)
	}
	return merged
}

// LastAddr returns the highest address of a valid prefix.
func LastAddr(p netip.Prefix) netip.Addr {
	b := p.Addr().AsSlice()
	for bit := p.Bits(); bit < 8*len(b); bit++ {
		b[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(b)
	return last
}
