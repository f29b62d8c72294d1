package platform

import (
	"net"
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"
)

// union returns disjoint prefixes, in order, that cover the same addresses.
func union(list []netip.Prefix) []netip.Prefix {
	p := plan{}
	for _, prefix := range list {
		p[prefix.Masked()] = tunneled
	}
	return p.flatten(tunneled)
}

// halves splits a prefix that is more than one address.
func halves(p netip.Prefix) (low, high netip.Prefix) {
	bytes := p.Addr().AsSlice()
	bytes[p.Bits()/8] |= 0x80 >> (p.Bits() % 8)
	upper, _ := netip.AddrFromSlice(bytes)
	return netip.PrefixFrom(p.Addr(), p.Bits()+1), netip.PrefixFrom(upper, p.Bits()+1)
}

func onlyPrivate(list []netip.Prefix) []netip.Prefix {
	set := setOf(private)
	return slices.DeleteFunc(slices.Clone(list), func(p netip.Prefix) bool { return !set.LookupPrefix(p) })
}

func setOf(list []netip.Prefix) *bart.Lite {
	set := new(bart.Lite)
	for _, p := range list {
		set.Insert(p)
	}
	return set
}

func prefixes(texts ...string) []netip.Prefix {
	list := make([]netip.Prefix, len(texts))
	for i, text := range texts {
		list[i] = netip.MustParsePrefix(text)
	}
	return list
}

// hostPrefixes turns each address into a prefix of its own.
func hostPrefixes(addrs []netip.Addr) []netip.Prefix {
	list := make([]netip.Prefix, len(addrs))
	for i, addr := range addrs {
		list[i] = netip.PrefixFrom(addr, addr.BitLen())
	}
	return list
}

func is4(p netip.Prefix) bool { return p.Addr().Is4() }
func is6(p netip.Prefix) bool { return p.Addr().Is6() }

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

// prefixOf keeps the host bits of n.
func prefixOf(n *net.IPNet) netip.Prefix {
	addr, _ := netip.AddrFromSlice(n.IP)
	ones, bits := n.Mask.Size()
	if bits == 32 {
		addr = addr.Unmap()
	}
	return netip.PrefixFrom(addr, ones)
}
