package proxy

import (
	"crypto/sha256"
	"net/netip"
	"slices"

	"github.com/tunnelctl/tunnelctl/internal/lease"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// offer is what a client was last told, as a hash of each capsule, since a long
// list of routes would outweigh the rest of a tunnel. Zero stands for nothing.
type offer struct{ routes, dns, pref64 [sha256.Size]byte }

// news returns the capsules that bring the client up to date, and counts them
// as sent. The caller holds proxy.mu.
func (s *session) news() (capsules []wire.Capsule) {
	add := func(told *[sha256.Size]byte, c wire.Capsule, empty bool) {
		if empty && *told == [sha256.Size]byte{} {
			return
		}
		if sum := sha256.Sum256(wire.AppendCapsule(nil, c)); sum != *told {
			*told, capsules = sum, append(capsules, c)
		}
	}
	r := s.proxy.rules.Load()
	routes := s.routes(r)
	dns, pref64 := dnsConfigs(r, routes), r.PREF64
	if !s.addresses[lease.IPv6].Prefix.IsValid() {
		pref64 = nil
	}
	add(&s.told.routes, wire.RouteAdvertisement{Routes: routes}, false)
	add(&s.told.dns, wire.DNSAssign{Configs: dns}, len(dns) == 0)
	add(&s.told.pref64, wire.PREF64{Prefixes: pref64}, len(pref64) == 0)
	return capsules
}

// routes returns what is on offer within the session's scope and families.
func (s *session) routes(r *rules) []wire.Route {
	prefixes := slices.Clone(r.offered)
	if r.ClientToClient {
		for _, site := range s.proxy.sites {
			if !slices.Contains(s.sites, site) {
				prefixes = append(prefixes, site)
			}
		}
	}
	prefixes = slices.DeleteFunc(prefixes, func(p netip.Prefix) bool {
		return !s.addresses[lease.FamilyOf(p.Addr())].Prefix.IsValid()
	})
	routes := wire.Routes(prefixes, s.scope.protocol)
	if s.scope.targets != nil {
		routes = wire.IntersectRoutes(routes, s.scope.targets)
	}
	return routes[:min(len(routes), wire.MaxRoutes)]
}

// dnsConfigs offers the resolvers that routes lead to, in the operator's order.
func dnsConfigs(r *rules, routes []wire.Route) []wire.DNSConfig {
	config := wire.DNSConfig{InternalDomains: r.DNSDomains, SearchDomains: r.SearchDomains}
	if len(config.InternalDomains) == 0 {
		config.InternalDomains = []string{""} // the root
	}
	for i, addr := range r.resolvers {
		if !wire.RoutesAllow(routes, addr, packet.ProtoUDP) {
			continue
		}
		server := wire.Nameserver{ServicePriority: uint16(i + 1)}
		if addr.Is4() {
			server.IPv4Addresses = []netip.Addr{addr}
		} else {
			server.IPv6Addresses = []netip.Addr{addr}
		}
		config.Nameservers = append(config.Nameservers, server)
	}
	if len(config.Nameservers) == 0 {
		return nil
	}
	return []wire.DNSConfig{config}
}
