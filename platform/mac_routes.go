package platform

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"syscall"
)

type macRoute struct {
	dst     netip.Prefix
	gateway netip.Addr // not valid for a route straight to the interface
	index   int
	static  bool // added by a program, not for an address
	scoped  bool // only for sockets bound to the interface
}

type macSurvey struct {
	interfaces []macInterface
	routes     []macRoute
}

func surveyMac(sys macSystem) (s macSurvey, err error) {
	if s.interfaces, err = sys.interfaces(); err != nil {
		return s, fmt.Errorf("list interfaces: %w", err)
	}
	if s.routes, err = sys.routes(); err != nil {
		return s, fmt.Errorf("list routes: %w", err)
	}
	return s, nil
}

func (s macSurvey) named(name string) (macInterface, bool) {
	for _, i := range s.interfaces {
		if i.name == name {
			return i, true
		}
	}
	return macInterface{}, false
}

func (s macSurvey) surroundings(tunnel int) (around surroundings) {
	for _, i := range s.interfaces {
		if !i.up || i.index == tunnel {
			continue
		}
		for _, addr := range i.addrs {
			if i.leadsToGuests() {
				around.inner = append(around.inner, addr.Masked())
			} else if !i.isVPN() {
				around.lan = append(around.lan, addr.Masked())
			}
		}
		for _, r := range s.routes {
			if i.isVPN() && r.index == i.index && !r.scoped {
				around.inner = append(around.inner, r.dst)
			}
		}
	}
	return around
}

// bindOutside binds a socket to the interface that would lead to peer without the
// tunnel. If there is none it fails, since an unbound socket would use the tunnel.
func bindOutside(sys macSystem, fd int, peer netip.AddrPort, tunnel string) error {
	if peer.Addr().IsLoopback() || peer.Addr().Zone() != "" {
		return nil
	}
	host, err := surveyMac(sys)
	if err != nil {
		return err
	}
	device, _ := host.named(tunnel)
	var best *macRoute
	for _, r := range host.routes {
		// Every utun has a scoped default route, whether or not it leads anywhere.
		vpn := slices.ContainsFunc(host.interfaces, func(i macInterface) bool { return i.index == r.index && i.isVPN() })
		if r.index == device.index || !r.dst.Contains(peer.Addr()) || vpn && r.scoped {
			continue
		}
		if best == nil || best.scoped && !r.scoped || best.scoped == r.scoped && r.dst.Bits() > best.dst.Bits() {
			best = &r
		}
	}
	if best == nil {
		return fmt.Errorf("no route to %s: %w", peer.Addr(), syscall.ENETUNREACH)
	}
	return sys.bind(fd, best.index)
}

// macRoutesFor returns the routes that draw the tunnel's traffic to it without
// touching anybody else's. Where a destination is taken, its two halves outrank
// it: so for the default route, and for routes that DHCP pushes.
func macRoutesFor(want plan, foreign []macRoute, p *pass) map[netip.Prefix]bool {
	spans := want.flatten(tunneled)
	inTunnel := setOf(spans)
	taken := map[netip.Prefix]macRoute{everything[0]: {}, everything[1]: {}}
	for _, r := range foreign {
		taken[r.dst] = r
		if r.gateway.IsValid() && !r.gateway.IsLoopback() && inTunnel.LookupPrefix(r.dst) {
			spans = append(spans, r.dst)
		}
	}
	routes, seen := map[netip.Prefix]bool{}, map[netip.Prefix]bool{}
	for len(spans) > 0 {
		span := spans[0]
		if spans = spans[1:]; seen[span] {
			continue
		}
		seen[span] = true
		other, isTaken := taken[span]
		switch {
		case !isTaken:
			routes[span] = true
		case span.Bits() > 0 && !other.gateway.IsValid():
			// The gateway itself is on this subnet. pf keeps other traffic off it.
		case span.IsSingleIP():
			p.warnf("%s is blocked: the host has a route to it that the tunnel cannot outrank", span.Addr())
		default:
			low, high := halves(span)
			spans = append(spans, low, high)
		}
	}
	return routes
}

func (h *macClient) ensureRoutes(index int, want plan, p *pass) error {
	all, err := h.sys.routes()
	if err != nil {
		return fmt.Errorf("list routes: %w", err)
	}
	ours := map[netip.Prefix]bool{}
	var foreign []macRoute
	for _, r := range all {
		switch {
		case r.scoped:
		case r.index == index && r.static && !r.gateway.IsValid() && r.dst.Bits() > 0:
			ours[r.dst] = true
		default:
			foreign = append(foreign, r)
		}
	}
	routes := macRoutesFor(want, foreign, p)
	for dst := range routes {
		if ours[dst] {
			continue
		}
		p.note("routes")
		// Deleting what is in the way could take the system's default route. The
		// next check sees the newcomer and goes round it.
		if err := h.sys.addRoute(dst, index); errors.Is(err, syscall.EEXIST) {
			p.warnf("%s is blocked: another route to it is in the way", dst)
		} else if err != nil {
			return fmt.Errorf("add a route to %s: %w", dst, err)
		}
	}
	for dst := range ours {
		if !routes[dst] {
			if err := h.sys.deleteRoute(dst, index); ignore(err, syscall.ESRCH) != nil {
				return fmt.Errorf("delete the route to %s: %w", dst, err)
			}
		}
	}
	return nil
}
