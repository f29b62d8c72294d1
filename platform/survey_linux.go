package platform

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// farAway stands for the internet in route look-ups. Nothing is sent to it.
// Asking the kernel for one route is cheap where listing them all is not.
var farAway = []net.IP{net.ParseIP("203.0.113.254"), net.ParseIP("2001:db8:ffff::fffe")}

// maxInnerRoutes bounds the routes of one other VPN that are kept out of the tunnel.
const maxInnerRoutes = 1024

// A survey is the host's interfaces at one moment.
type survey struct {
	links    []netlink.Link
	addrs    []netlink.Addr
	defaults []netlink.Route
}

func (h *linuxClient) survey() (s survey, err error) {
	if s.links, err = dump(h.netlink.LinkList); err != nil {
		return s, fmt.Errorf("list interfaces: %w", err)
	}
	if s.addrs, err = dump(func() ([]netlink.Addr, error) { return h.netlink.AddrList(nil, netlink.FAMILY_ALL) }); err != nil {
		return s, fmt.Errorf("list addresses: %w", err)
	}
	for _, ip := range farAway {
		routes, _ := h.netlink.RouteGetWithOptions(ip, &netlink.RouteGetOptions{Mark: socketMark}) // fails if there is none
		s.defaults = append(s.defaults, routes...)
	}
	for _, r := range s.defaults {
		h.everUplink[r.LinkIndex] = true
	}
	for index := range h.everUplink {
		if !slices.ContainsFunc(s.links, func(l netlink.Link) bool { return l.Attrs().Index == index }) {
			delete(h.everUplink, index)
		}
	}
	return s, nil
}

func (s survey) link(name string) netlink.Link {
	for _, l := range s.links {
		if l.Attrs().Name == name {
			return l
		}
	}
	return nil
}

// outside lists the interfaces that are up, apart from loopback and the tunnel.
func (s survey) outside(tunnel string) []netlink.Link {
	return slices.DeleteFunc(slices.Clone(s.links), func(l netlink.Link) bool {
		a := l.Attrs()
		return a.Name == tunnel || a.Flags&net.FlagLoopback != 0 || a.Flags&net.FlagUp == 0
	})
}

func (s survey) addresses(l netlink.Link) []netip.Prefix {
	var list []netip.Prefix
	for _, a := range s.addrs {
		p := prefixOf(a.IPNet)
		unusable := a.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) != 0 || is6(p) && p.Addr().IsLinkLocalUnicast()
		if a.LinkIndex == l.Attrs().Index && !unusable {
			list = append(list, p)
		}
	}
	return list
}

// leadsToGuests reports whether only containers or virtual machines lie behind l.
func (h *linuxClient) leadsToGuests(s survey, l netlink.Link) bool {
	virtual := func(l netlink.Link) bool { return l.Type() == "veth" || l.Type() == "tuntap" }
	switch {
	case h.everUplink[l.Attrs().Index]:
		return false
	case l.Type() == "bridge":
		return !slices.ContainsFunc(s.links, func(port netlink.Link) bool {
			return port.Attrs().MasterIndex == l.Attrs().Index && !virtual(port)
		})
	}
	// Inside a container, a veth leads out; but a container does not forward.
	return l.Type() == "veth" && h.sysctl(conf4(l.Attrs().Name, "forwarding")) == "1"
}

func (h *linuxClient) isOtherVPN(l netlink.Link) bool {
	return !h.everUplink[l.Attrs().Index] && slices.Contains([]string{"tuntap", "wireguard", "xfrm", "vti", "ovpn", "ovpn-dco"}, l.Type())
}

func (h *linuxClient) surroundings(s survey, tunnel string) (around surroundings, err error) {
	for _, l := range s.outside(tunnel) {
		subnets := s.addresses(l)
		for i := range subnets {
			subnets[i] = subnets[i].Masked()
		}
		switch {
		case len(subnets) == 0:
		case h.isOtherVPN(l):
			routes, err := h.routes(unix.RT_TABLE_MAIN, l.Attrs().Index)
			if err != nil {
				return around, err
			}
			for _, r := range routes[:min(len(routes), maxInnerRoutes)] {
				around.inner = append(around.inner, prefixOf(r.Dst))
			}
		case h.leadsToGuests(s, l):
			around.inner = append(around.inner, subnets...)
		default:
			around.lan = append(around.lan, subnets...)
		}
	}
	return around, nil
}

func (h *linuxClient) uplinks() (string, error) {
	s, err := h.survey()
	if err != nil {
		return "", err
	}
	var lines []string
	for _, l := range s.outside(h.device) {
		addrs := s.addresses(l)
		if len(addrs) == 0 || l.Attrs().RawFlags&unix.IFF_RUNNING == 0 || h.isOtherVPN(l) || h.leadsToGuests(s, l) {
			continue
		}
		for _, addr := range addrs {
			lines = append(lines, fmt.Sprint(l.Attrs().Index, addr))
		}
	}
	for _, r := range s.defaults {
		lines = append(lines, fmt.Sprint(r.LinkIndex, r.Gw, r.Via, r.Src))
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n"), nil
}
