package platform

import (
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Our rules have consecutive priorities, starting at the number of our table.
const (
	dhcpRule = iota
	returnRule
	tunnelRule
	ruleCount
)

// tableFor gives each state directory its own table and rule priorities, so that
// two clients on a host do not undo each other's work. They come after those of
// VRFs (1000) and Tailscale (5210), and before wg-quick's (32764).
func tableFor(j *journal) int { return 20000 + ruleCount*j.slot() }

func (h *linuxClient) rule(family, which int) *netlink.Rule {
	r := netlink.NewRule()
	r.Family, r.Priority, r.Protocol = family, h.journal.Table+which, owner
	return r
}

// ensureRules sends unmarked packets to our table. A marked packet goes on down
// the list as if we were not there, so it can use another VPN's rules.
func (h *linuxClient) ensureRules(device string, p *pass) error {
	if device != h.device {
		if err := h.deleteRules(returnRule); err != nil {
			return err
		}
	}
	var rules []*netlink.Rule
	// A lease is renewed by unicast.
	dhcp := h.rule(unix.AF_INET, dhcpRule)
	dhcp.Table, dhcp.IPProto = unix.RT_TABLE_MAIN, unix.IPPROTO_UDP
	dhcp.Sport, dhcp.Dport = netlink.NewRulePortRange(68, 68), netlink.NewRulePortRange(67, 67)
	rules = append(rules, dhcp)
	for _, family := range families {
		if device != "" {
			// What came out of the tunnel for a container must not go back in.
			back := h.rule(family, returnRule)
			back.Table, back.IifName = unix.RT_TABLE_MAIN, device
			rules = append(rules, back)
		}
		tunnel := h.rule(family, tunnelRule)
		tunnel.Table, tunnel.Mark, tunnel.Invert = h.journal.Table, socketMark, true
		rules = append(rules, tunnel)
	}
	for _, r := range rules {
		err := h.netlink.RuleAdd(r)
		if err == nil {
			p.note("rules")
		} else if ignore(err, unix.EEXIST) != nil && !h.lacksIPv6(r.Family) {
			return fmt.Errorf("add a routing rule: %w", err)
		}
	}
	return nil
}

func (h *linuxClient) deleteRules(which int) error {
	for _, family := range families {
		var err error
		for err == nil {
			err = h.netlink.RuleDel(h.rule(family, which))
		}
		if ignore(err, unix.ENOENT) != nil && !h.lacksIPv6(family) {
			return fmt.Errorf("delete a routing rule: %w", err)
		}
	}
	return nil
}

// lacksIPv6 reports whether family is IPv6 and the kernel was started without it.
func (k *kernel) lacksIPv6(family int) bool {
	return family == unix.AF_INET6 && k.sysctl(conf6("all", "disable_ipv6")) == ""
}

var routeTypes = map[fate]int{direct: unix.RTN_THROW, linkOnly: unix.RTN_THROW, tunneled: unix.RTN_UNICAST, blocked: unix.RTN_UNREACHABLE}

// A routeTable is the content of our table.
type routeTable map[netip.Prefix]netlink.Route

func (h *linuxClient) readTable() (routeTable, error) {
	routes, err := h.routes(h.journal.Table, 0)
	table := routeTable{}
	for _, r := range routes {
		table[prefixOf(r.Dst)] = r
	}
	return table, err
}

// addRoutes puts the parts of a plan with these fates in our table, in that
// order. Each replaces its predecessor in one step, so no packet slips between.
func (h *linuxClient) addRoutes(present routeTable, want plan, link int, p *pass, fates ...fate) error {
	no6 := h.lacksIPv6(unix.AF_INET6)
	for _, f := range fates {
		for prefix, planned := range want {
			if planned != f || no6 && is6(prefix) {
				continue
			}
			// The scope stays global even with no gateway. With link scope, the kernel
			// would take the gateway of a route that DHCP adds to be in the tunnel.
			route := netlink.Route{Table: h.journal.Table, Protocol: owner, Dst: ipNet(prefix), Type: routeTypes[f]}
			if f == tunneled {
				route.LinkIndex = link
			}
			if old := present[prefix]; old.Type == route.Type && (f != tunneled || old.LinkIndex == link && old.Gw == nil) {
				continue
			}
			p.note("routes")
			if err := h.netlink.RouteReplace(&route); err != nil {
				return fmt.Errorf("add a route to %s: %w", prefix, err)
			}
		}
	}
	return nil
}

// pruneRoutes removes our routes that the plan does not have.
func (h *linuxClient) pruneRoutes(present routeTable, want plan) error {
	// Exceptions go last, or their traffic would meet a wider route that is about to go.
	for _, exceptions := range []bool{false, true} {
		for prefix, r := range present {
			if _, ok := want[prefix]; ok || r.Protocol != owner || (r.Type == unix.RTN_THROW) != exceptions {
				continue
			}
			err := h.netlink.RouteDel(&netlink.Route{Table: r.Table, Protocol: owner, Dst: r.Dst, Type: r.Type})
			if ignore(err, unix.ESRCH) != nil {
				return fmt.Errorf("delete the route to %s: %w", r.Dst, err)
			}
		}
	}
	return nil
}
