package client

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// Bounds on what a proxy can put into the host's tables. Too many routes end
// the tunnel, since leaving some out would leak; of the rest, the first are kept.
const (
	maxRoutes    = 16384
	maxAddresses = 16
	maxResolvers = 8
	maxDomains   = 64
	maxSearch    = 16
	maxPREF64    = 8
)

// said is a set of the kinds of capsule that a proxy has sent.
type said uint8

const (
	saidRoutes said = 1 << iota
	saidDNS
	saidPREF64
)

// A grant is what a proxy has given. Each capsule replaces its part whole (RFC
// 9484, section 4.7), so copies may share the slices.
type grant struct {
	said      said
	addresses []netip.Prefix
	routes    []wire.Route
	prefixes  []netip.Prefix // cover routes
	dns       []wire.DNSConfig
	pref64    []netip.Prefix
}

// update takes in a capsule. Routes beyond scope, if that is valid, are ignored.
func (g *grant) update(capsule wire.Capsule, scope netip.Prefix) error {
	switch c := capsule.(type) {
	case wire.AddressAssign:
		g.addresses = nil
		for _, a := range c.Addresses {
			if isUsable(hostAddress(a.Prefix)) && !a.Prefix.Addr().IsUnspecified() &&
				len(g.addresses) < maxAddresses && !slices.Contains(g.addresses, a.Prefix) {
				g.addresses = append(g.addresses, a.Prefix)
			}
		}
		slices.SortFunc(g.addresses, netip.Prefix.Compare)
	case wire.RouteAdvertisement:
		if scope.IsValid() {
			c.Routes = wire.IntersectRoutes(c.Routes, []netip.Prefix{scope})
		}
		prefixes, err := wire.RoutePrefixes(c.Routes, maxRoutes)
		if err != nil {
			return fmt.Errorf("%w: %w", tunnel.ErrOverloaded, err)
		}
		g.routes, g.prefixes, g.said = c.Routes, prefixes, g.said|saidRoutes
	case wire.DNSAssign:
		g.dns, g.said = c.Configs, g.said|saidDNS
	case wire.PREF64:
		g.pref64, g.said = firstOf(c.Prefixes, maxPREF64), g.said|saidPREF64
	}
	return nil
}

// orElse fills in from an earlier grant what the proxy has not spoken of yet,
// so that nothing goes round the tunnel between two capsules.
func (g grant) orElse(old grant) grant {
	if g.said&saidRoutes == 0 {
		g.routes, g.prefixes = old.routes, old.prefixes
	}
	if g.said&saidDNS == 0 {
		g.dns = old.dns
	}
	if g.said&saidPREF64 == 0 {
		g.pref64 = old.pref64
	}
	g.said |= old.said
	return g
}

func firstOf[T any](list []T, n int) []T { return list[:min(len(list), n)] }

// isUsable refuses the addresses that mean something else on every host.
func isUsable(a netip.Addr) bool { return a.IsGlobalUnicast() && !a.Is4In6() }

// hostAddress picks the device's address from an assigned prefix. The first of
// a subnet is its network or router anycast address.
func hostAddress(p netip.Prefix) netip.Addr {
	if p.Addr().BitLen()-p.Bits() > 1 {
		return p.Addr().Next()
	}
	return p.Addr()
}

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

// addressRequests tracks a session's ADDRESS_REQUEST entries, whose IDs are
// never zero or used again (RFC 9484, section 4.7.2).
type addressRequests struct {
	lastID uint64
	open   []wire.Address
}

func (r *addressRequests) add(p netip.Prefix) wire.Address {
	r.lastID++
	a := wire.Address{RequestID: r.lastID, Prefix: p}
	r.open = append(r.open, a)
	return a
}

// first asks for an address in each family of the scope: the one from before, or any.
func (r *addressRequests) first(before []netip.Prefix, scope netip.Prefix) (request wire.AddressRequest) {
	for _, zero := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		if scope.IsValid() && scope.Addr().Is4() != zero.Is4() {
			continue
		}
		want := single(zero)
		if i := slices.IndexFunc(before, inFamilyOf(zero)); i >= 0 {
			want = before[i]
		}
		request.Addresses = append(request.Addresses, r.add(want))
	}
	return request
}

func inFamilyOf(a netip.Addr) func(netip.Prefix) bool {
	return func(p netip.Prefix) bool { return p.Addr().Is4() == a.Is4() }
}

// answered returns the entries to send next: any address, where a certain one
// was refused and none of its family is assigned.
func (r *addressRequests) answered(assign wire.AddressAssign) (again []wire.Address) {
	for _, a := range assign.Addresses {
		i := slices.IndexFunc(r.open, func(open wire.Address) bool { return open.RequestID == a.RequestID })
		if i < 0 {
			continue
		}
		wanted := r.open[i]
		r.open = slices.Delete(r.open, i, i+1)
		served := slices.ContainsFunc(assign.Addresses, func(b wire.Address) bool {
			return !b.Refused() && inFamilyOf(wanted.Prefix.Addr())(b.Prefix)
		})
		if !served && !wanted.Prefix.Addr().IsUnspecified() {
			again = append(again, r.add(wanted.Refusal().Prefix))
		}
	}
	return again
}

func (r *addressRequests) allAnswered() bool { return len(r.open) == 0 }
