package client

import (
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

var allNodes = netip.IPv6LinkLocalAllNodes()

// A filter lets a packet pass only between this end's addresses and those that
// are routed to the proxy (RFC 9484, sections 4.7 and 11). It never changes.
type filter struct {
	own      []netip.Addr
	near     *bart.Lite // this end's addresses and the sites
	far      *bart.Lite // what is routed into the tunnel
	excluded *bart.Lite
	// special holds the multicast, link-local and loopback ranges that pass. A
	// route has to name them: a default route does not.
	special *bart.Lite
	// routes is nil if the advertisement forbids nothing that far holds.
	routes []wire.Route
}

func table(lists ...[]netip.Prefix) *bart.Lite {
	t := new(bart.Lite)
	for _, p := range slices.Concat(lists...) {
		t.Insert(p)
	}
	return t
}

// newFilter takes the prefixes of which a caller's own device may use any address.
// Otherwise only the device's addresses count: a host that forwards would pass
// the rest of an assigned prefix on, and a proxy could assign it the LAN's.
func newFilter(f facts, l layout, delegated ...netip.Prefix) *filter {
	made := &filter{own: l.Addresses, near: table(delegated, f.sites), far: table(l.Routes), excluded: table(l.Exclude), special: table()}
	for _, a := range l.Addresses {
		made.near.Insert(single(a))
	}
	for _, p := range l.Routes {
		if a := p.Addr(); a.IsMulticast() || a.IsLinkLocalUnicast() {
			made.special.Insert(p)
		}
	}
	if l.loopback {
		made.special.Insert(netip.MustParsePrefix("127.0.0.0/8"))
		made.special.Insert(single(netip.IPv6Loopback()))
	}
	if target := f.settings.RTTTarget; l.reaches(f.grant, target) {
		made.far.Insert(single(target))
	}
	byProtocol := slices.ContainsFunc(f.grant.routes, func(r wire.Route) bool { return r.IPProtocol != 0 })
	if f.grant.said&saidRoutes != 0 && (byProtocol || len(f.settings.Include) > 0) {
		made.routes = append([]wire.Route{}, f.grant.routes...)
	}
	return made
}

// beyond reports whether a is at the proxy's end, for this protocol.
func (f *filter) beyond(a netip.Addr, protocol uint8) bool {
	return f.far.Contains(a) && (isUsable(a) || f.special.Contains(a)) && !f.excluded.Contains(a) &&
		(f.routes == nil || wire.RoutesAllow(f.routes, a, protocol))
}

// outbound judges a packet from the device.
func (f *filter) outbound(pkt []byte, info *packet.Info) drop.Reason {
	near := f.near.Contains(info.Src)
	if near && f.beyond(info.Dst, info.Protocol) {
		return drop.None
	}
	if _, _, reply, ok := packet.Echo(pkt, info); ok && reply && (near || info.Src.IsLinkLocalUnicast()) {
		return drop.None // see inbound
	}
	if !near {
		return drop.Source
	}
	return drop.NoRoute
}

// inbound judges a packet from the proxy.
func (f *filter) inbound(pkt []byte, info *packet.Info) drop.Reason {
	near := f.near.Contains(info.Dst)
	switch {
	case slices.Contains(f.own, info.Src):
		return drop.Source
	case near && f.beyond(info.Src, info.Protocol):
		return drop.None
	// A proxy may test the MTU with an echo request (RFC 9484, section 7.2).
	case isEchoRequest(pkt, info) && info.Src.Is6() && (info.Dst == allNodes || slices.Contains(f.own, info.Dst)) &&
		(info.Src.IsLinkLocalUnicast() || f.beyond(info.Src, info.Protocol)):
		return drop.None
	case !near:
		return drop.NoRoute
	case f.isOurError(pkt, info):
		return drop.None
	}
	return drop.Source
}

func isEchoRequest(pkt []byte, info *packet.Info) bool {
	_, _, reply, ok := packet.Echo(pkt, info)
	return ok && !reply
}

// isOurError reports whether pkt is an ICMP error about a packet that went into
// the tunnel. Any router may send one (RFC 9484, section 7.2.1).
func (f *filter) isOurError(pkt []byte, info *packet.Info) bool {
	var quoted packet.Info
	return packet.Quoted(pkt, info, &quoted) && f.near.Contains(quoted.Src) && f.beyond(quoted.Dst, quoted.Protocol)
}
