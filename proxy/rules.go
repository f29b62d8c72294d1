package proxy

import (
	"net/netip"
	"slices"

	"github.com/tunnelctl/tunnelctl/internal/lease"
	"github.com/tunnelctl/tunnelctl/internal/policy"
)

// rules is the settings, joined with the facts of the host. It never changes;
// the proxy swaps in another.
type rules struct {
	Settings
	policy    *policy.Policy
	offered   []netip.Prefix
	resolvers []netip.Addr
	// relay is the address at which the proxy itself answers DNS, if it does.
	relay netip.Addr
}

func newRules(s Settings, pools []netip.Prefix, host []netip.Addr, canRelay bool) *rules {
	r := &rules{Settings: s, resolvers: s.DNS}
	// A full tunnel cuts a client off from the resolver on its own network.
	full := len(s.Routes) == 0 || slices.ContainsFunc(s.Routes, func(p netip.Prefix) bool { return p.Bits() == 0 })
	if len(s.DNS) == 0 && !s.NoDNS && full && canRelay {
		r.relay = slices.MinFunc(gateways(pools), netip.Addr.Compare)
		r.resolvers = []netip.Addr{r.relay}
	}
	source := policy.Rules{Routes: s.Routes, DNS: r.resolvers, PREF64: s.PREF64, Pools: pools, Host: host}
	r.policy, r.offered = policy.New(source), source.Offered()
	if s.ClientToClient {
		r.offered = append(r.offered, pools...)
	}
	return r
}

func gateways(pools []netip.Prefix) (addrs []netip.Addr) {
	for _, pool := range pools {
		addrs = append(addrs, lease.Gateway(pool))
	}
	return addrs
}
