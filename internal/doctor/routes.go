package doctor

import (
	"net"
	"net/netip"
	"slices"

	"github.com/tunnelctl/tunnelctl/client"
)

// maxRoutes bounds the routes that are looked up in the kernel.
const maxRoutes = 256

// routesOffered judges what a tunnel would install, and reports whether it leads anywhere.
func (e *exam) routesOffered(s client.Status, cfg client.Config) bool {
	if len(s.Routes) == 0 {
		e.note(failed, checkRoutes, noRoutes, "nothing would go through the tunnel")
		return false
	}
	for _, local := range localNetworks() {
		if i := slices.IndexFunc(s.Addresses, local.Overlaps); i >= 0 && !cfg.Userspace {
			e.note(warning, checkRoutes, addressClash, "the tunnel's address %s is in this host's network %s", s.Addresses[i].Addr(), local)
			return true
		}
	}
	e.pass(checkRoutes, "%s", join(s.Routes))
	return true
}

func localNetworks() (networks []netip.Prefix) {
	addrs, _ := net.InterfaceAddrs() // without them, no clash is seen
	for _, addr := range addrs {
		if prefix, err := netip.ParsePrefix(addr.String()); err == nil {
			networks = append(networks, prefix.Masked())
		}
	}
	return networks
}

// routesInForce asks the kernel whether it sends each route of a running tunnel into it, and reports
// whether it does.
func (e *exam) routesInForce(s client.Status) bool {
	var elsewhere []netip.Prefix
	for _, route := range s.Routes[:min(len(s.Routes), maxRoutes)] {
		// Connecting a UDP socket sends nothing, and shows the source address that the kernel chose.
		conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(sample(route), 9)))
		if err != nil {
			continue // blocked, so not leaking
		}
		source := conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
		conn.Close()
		if !slices.ContainsFunc(s.Addresses, func(p netip.Prefix) bool { return p.Contains(source) }) {
			elsewhere = append(elsewhere, route)
		}
	}
	switch {
	case len(s.Routes) == 0:
		e.note(failed, checkRoutes, noRoutes, "nothing goes through the tunnel")
	case len(elsewhere) > 0:
		e.note(warning, checkRoutes, bypassed, "this host sends %s round the tunnel", join(elsewhere))
	default:
		e.pass(checkRoutes, "%s, through %s", join(s.Routes), s.Interface)
		return true
	}
	return false
}

// sample returns an ordinary address of a route. A wide route may begin with reserved ones.
func sample(route netip.Prefix) netip.Addr {
	for _, addr := range []netip.Addr{netip.MustParseAddr("203.0.113.1"), netip.MustParseAddr("2001:db8:ffff::1"), route.Addr().Next()} {
		if route.Contains(addr) {
			return addr
		}
	}
	return route.Addr()
}
