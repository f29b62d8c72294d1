package proxy

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// A site is a network behind a client. maxSites bounds the ranges that one client advertises,
// and the prefixes that they make.
const maxSites = 256

// advertise takes a client's whole set of routes. The caller holds proxy.mu, as
// for the two methods below.
func (s *session) advertise(routes []wire.Route) error {
	if len(routes) > maxSites {
		return fmt.Errorf("%w: it advertised %d routes, and the limit is %d", tunnel.ErrOverloaded, len(routes), maxSites)
	}
	s.advertised = routes
	s.claimSites()
	return nil
}

// claimSites routes to s what it advertises, as far as that is granted.
func (s *session) claimSites() {
	sites, refusal := grantedSites(s.advertised, s.user.Grants, s.proxy.pools)
	if refusal != "" && refusal != s.refusal {
		s.proxy.log.Warn("advertised routes refused", "user", s.name, "detail", refusal)
	}
	s.refusal = refusal
	s.setSites(sites)
}

// grantedSites returns the prefixes to route, and why something was left out, if it was.
func grantedSites(advertised []wire.Route, grants, pools []netip.Prefix) (sites []netip.Prefix, refusal string) {
	sites, err := wire.RoutePrefixes(wire.IntersectRoutes(advertised, grants), maxSites)
	if err != nil {
		return nil, err.Error()
	}
	granted := wire.Routes(grants, 0)
	for _, r := range advertised {
		if !slices.ContainsFunc(granted, func(g wire.Route) bool { return !r.StartIP.Less(g.StartIP) && !g.EndIP.Less(r.EndIP) }) {
			name := r.StartIP.String() + "-" + r.EndIP.String()
			if prefixes, err := wire.RoutePrefixes([]wire.Route{r}, 1); err == nil {
				name = prefixes[0].String()
			}
			refusal = name + " is advertised but not granted; see `tunnelctl invite add --grant`"
			break
		}
	}
	sites = slices.DeleteFunc(sites, func(site netip.Prefix) bool {
		overlaps := slices.ContainsFunc(pools, site.Overlaps)
		if overlaps {
			refusal = site.String() + " is advertised but overlaps the address pool"
		}
		return overlaps
	})
	return sites, refusal
}

// setSites replaces the sites of s. Of the tunnels that claim one prefix, the
// last to do so has it, and the one before gets it back.
func (s *session) setSites(sites []netip.Prefix) {
	if slices.Equal(sites, s.sites) {
		return
	}
	p := s.proxy
	for _, prefix := range s.sites {
		if slices.Contains(sites, prefix) {
			continue
		}
		if rest := slices.DeleteFunc(p.claims[prefix], func(other *session) bool { return other == s }); len(rest) > 0 {
			p.claims[prefix] = rest
			p.setOwner(prefix, rest[len(rest)-1])
		} else {
			delete(p.claims, prefix)
			p.setOwner(prefix, nil)
		}
	}
	for _, prefix := range sites {
		if !slices.Contains(s.sites, prefix) {
			p.claims[prefix] = append(p.claims[prefix], s)
			p.setOwner(prefix, s)
		}
	}
	s.sites = sites
	p.sitesChanged.Raise()
}

// publishSites tells the other clients and the host which sites there are.
func (p *Proxy) publishSites() {
	p.mu.Lock()
	sites := slices.SortedFunc(maps.Keys(p.claims), netip.Prefix.Compare)
	p.sites = sites
	if p.rules.Load().ClientToClient {
		for s := range p.running {
			s.tunnel.SendCapsules(s.news()...)
		}
	}
	p.mu.Unlock()
	if p.host != nil {
		if err := p.host.Apply(p.hostState(sites)); err != nil {
			p.log.Error("cannot route to the clients' sites", "error", err)
		}
	}
}
