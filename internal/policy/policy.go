// Package policy decides where a proxy's clients may send. It works on packets
// alone, so it is the same whether the kernel or sockets do the forwarding.
package policy

import (
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/lease"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

const portDNS = 53

// restricted are the ranges that a route opens only by lying within them.
var restricted = prefixes(
	"0.0.0.0/8", "127.0.0.0/8", "::/96", "::ffff:0:0/96", // this host
	"169.254.0.0/16", "fe80::/10", // link-local
	"224.0.0.0/4", "240.0.0.0/4", "ff00::/8", // multicast, reserved and broadcast
	"10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "fc00::/7", "fec0::/10", // private
	"192.0.0.0/24", "64:ff9b:1::/48", // protocol assignments, local NAT64
	"168.63.129.16/32", // Azure's host agent, which is private in all but its number
)

// wellKnownNAT64 may have a translator behind it without the operator's saying so.
var wellKnownNAT64 = netip.MustParsePrefix("64:ff9b::/96")

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

// Rules is what a Policy is made from.
type Rules struct {
	Routes []netip.Prefix // empty means everything
	DNS    []netip.Addr
	PREF64 []netip.Prefix
	Pools  []netip.Prefix
	Host   []netip.Addr // at which the proxy's host takes packets for itself
}

// Offered returns the prefixes to advertise.
func (r Rules) Offered() []netip.Prefix {
	offered := slices.Concat(r.routes(), r.PREF64)
	for _, addr := range r.DNS {
		offered = append(offered, Single(addr))
	}
	return offered
}

func (r Rules) routes() []netip.Prefix {
	if len(r.Routes) == 0 {
		return prefixes("0.0.0.0/0", "::/0")
	}
	return r.Routes
}

// Single returns the prefix that holds addr alone.
func Single(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// access is what the longest prefix that matches a destination says of it.
type access uint8

const (
	unrouted   access = iota
	closed            // restricted, or the host's
	open              // routed
	vacant            // a client's address, which no tunnel has now
	gateway           // the proxy's address in a pool: ICMP only
	resolver          // ICMP and the DNS port only
	translated        // as the IPv4 address within
)

type rule struct {
	access access
	bits   uint8
}

// Policy judges destinations that are not behind a tunnel. It never changes.
type Policy struct{ table bart.Table[rule] }

// New compiles rules. For one prefix, a later step overrides an earlier one.
func New(r Rules) *Policy {
	p := new(Policy)
	set := func(a access, list ...netip.Prefix) {
		for _, prefix := range list {
			p.table.Insert(prefix, rule{a, uint8(prefix.Bits())})
		}
	}
	set(closed, restricted...)
	for _, addr := range r.Host {
		if !addr.IsLoopback() { // a route to all of loopback can mean nothing but the host
			set(closed, Single(addr.WithZone("")))
		}
	}
	set(open, r.routes()...)
	if p.lookup(wellKnownNAT64.Addr()).access == open {
		set(translated, wellKnownNAT64)
	}
	set(translated, r.PREF64...)
	for _, pool := range r.Pools {
		for _, route := range r.Routes {
			if route.Bits() > pool.Bits() && pool.Overlaps(route) {
				set(vacant, route)
			}
		}
		set(vacant, pool)
		if own := Single(lease.Gateway(pool)); slices.Contains(r.Routes, own) {
			set(open, own)
		} else {
			set(gateway, own)
		}
	}
	for _, addr := range r.DNS {
		if a := p.lookup(addr).access; a != open && a != vacant {
			set(resolver, Single(addr))
		}
	}
	return p
}

func (p *Policy) lookup(dst netip.Addr) rule {
	r, _ := p.table.Lookup(dst)
	return r
}

// Judge says why a client may not send a packet, or returns drop.None.
func (p *Policy) Judge(info *packet.Info) drop.Reason {
	r := p.lookup(info.Dst)
	if r.access == translated {
		r = p.lookup(packet.FromNAT64(info.Dst, int(r.bits)))
	}
	switch {
	case r.access == open:
		return drop.None
	case r.access == unrouted || r.access == vacant:
		return drop.NoRoute
	case r.access != closed && packet.IsICMP(info), r.access == resolver && IsDNS(info):
		return drop.None
	}
	return drop.Prohibited
}

// Reaches reports whether Judge lets anything through to dst.
func (p *Policy) Reaches(dst netip.Addr) bool {
	info := packet.Info{Dst: dst, Protocol: packet.ProtoICMPv6}
	if dst.Is4() {
		info.Protocol = packet.ProtoICMP
	}
	return p.Judge(&info) == drop.None
}

// IsDNS reports whether a packet goes to the DNS port.
func IsDNS(info *packet.Info) bool {
	return (info.Protocol == packet.ProtoUDP || info.Protocol == packet.ProtoTCP) && info.DstPort == portDNS
}
