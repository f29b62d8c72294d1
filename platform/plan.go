package platform

import (
	"maps"
	"net/netip"
	"slices"
)

// A fate is what happens to packets for some destination.
type fate uint8

const (
	direct   fate = iota // the host's own routes decide
	linkOnly             // as direct, but a kill switch passes only DHCP and neighbour discovery
	tunneled
	blocked
)

// A plan gives each destination the fate of its longest prefix, or direct.
type plan map[netip.Prefix]fate

// surroundings are the networks around a host, apart from the tunnel.
type surroundings struct {
	lan   []netip.Prefix // subnets that it shares with other machines
	inner []netip.Prefix // those of its containers, virtual machines and other VPNs
}

var (
	everything = prefixes("0.0.0.0/0", "::/0")
	// private bounds what may count as local. A hostile network chooses the
	// host's subnet, and could otherwise draw any address out of the tunnel.
	private = prefixes("10.0.0.0/8", "100.64.0.0/10", "169.254.0.0/16", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7")
	// linkScoped has no meaning at the far end of a tunnel.
	linkScoped = prefixes("fe80::/10", "ff02::/16")
	// discovery is how hosts on a LAN find printers and each other.
	discovery = prefixes("224.0.0.0/24", "239.0.0.0/8", "255.255.255.255/32", "fe80::/10", "ff02::/16", "ff05::/16")
)

// neighbourTypes are the ICMPv6 messages that a host sends to stay on a link:
// multicast listener reports (RFC 2710, RFC 3810) and neighbour discovery (RFC 4861).
var neighbourTypes = []byte{131, 132, 143, 133, 135, 136}

// makePlan decides the routing of s. addrs are those that the device really has.
func makePlan(s ClientState, addrs []netip.Addr, around surroundings) plan {
	p := plan{}
	routes := setOf(s.Routes)
	for _, prefix := range s.Blocked {
		if !routes.LookupPrefix(prefix) {
			p[prefix] = blocked
		}
	}
	for _, prefix := range s.Routes {
		p[prefix] = blocked
		if slices.ContainsFunc(addrs, func(a netip.Addr) bool { return a.Is4() == prefix.Addr().Is4() }) {
			p[prefix] = tunneled
		}
	}

	claimed := setOf(slices.Collect(maps.Keys(p)))
	release := func(list []netip.Prefix, f fate) {
		for _, prefix := range list {
			if claimed.LookupPrefix(prefix) {
				p[prefix] = f
			}
		}
	}
	release(linkScoped, linkOnly)
	release(onlyPrivate(around.inner), direct)
	release(s.Forward, direct)
	if s.AllowLAN {
		release(onlyPrivate(around.lan), direct)
		release(discovery, direct)
	}

	excluded := setOf(s.Exclude)
	release(s.Exclude, direct)
	for prefix := range p {
		if excluded.LookupPrefix(prefix) {
			p[prefix] = direct
		}
	}
	return p
}

// flatten returns, in order, disjoint prefixes that cover just the destinations
// with one of these fates.
func (p plan) flatten(fates ...fate) []netip.Prefix {
	var flat []netip.Prefix
	// inside holds the plan's prefixes within span, sorted, so span itself comes first.
	var walk func(span netip.Prefix, inherited fate, inside []netip.Prefix)
	walk = func(span netip.Prefix, inherited fate, inside []netip.Prefix) {
		if len(inside) > 0 && inside[0] == span {
			inherited, inside = p[span], inside[1:]
		}
		wanted := slices.Contains(fates, inherited)
		if !slices.ContainsFunc(inside, func(q netip.Prefix) bool { return slices.Contains(fates, p[q]) != wanted }) {
			if wanted {
				flat = append(flat, span)
			}
			return
		}
		low, high := halves(span)
		cut, _ := slices.BinarySearchFunc(inside, high, netip.Prefix.Compare)
		walk(low, inherited, inside[:cut])
		walk(high, inherited, inside[cut:])
	}
	sorted := slices.SortedFunc(maps.Keys(p), netip.Prefix.Compare)
	cut, _ := slices.BinarySearchFunc(sorted, everything[1], netip.Prefix.Compare)
	walk(everything[0], direct, sorted[:cut])
	walk(everything[1], direct, sorted[cut:])
	return flat
}

// fenced is what a kill switch keeps off other interfaces.
func (p plan) fenced() []netip.Prefix { return p.flatten(linkOnly, tunneled, blocked) }
