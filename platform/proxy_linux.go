package platform

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/platform/internal/nft"
)

type linuxProxy struct{ *kernel }

func newProxyHost(j *journal) (proxyHost, error) {
	k, err := openKernel(j)
	if err != nil {
		return nil, err
	}
	return linuxProxy{k}, nil
}

func (h linuxProxy) natTable() nft.Name { return nft.Inet(h.journal.Firewall + "-nat") }

func (h linuxProxy) apply(s ProxyState, p *pass) error {
	links, err := dump(h.netlink.LinkList)
	if err != nil {
		return fmt.Errorf("list interfaces: %w", err)
	}
	link := survey{links: links}.link(s.Interface)
	if link == nil {
		return fmt.Errorf("there is no interface %s", s.Interface)
	}
	if h.journal.Firewall == "" {
		h.journal.Firewall = tablePrefix + "proxy-" + s.Interface
	}
	if err := h.journal.save(); err != nil {
		return err
	}
	addrs := h.usableAddresses(link, s.MTU, s.Addresses, p)
	routes := slices.DeleteFunc(slices.Clone(s.Routes), func(r netip.Prefix) bool { return is6(r) && !slices.ContainsFunc(addrs, is6) })
	networks := union(slices.Concat(addrs, routes))

	var nat nft.Table
	if s.NAT {
		rules := []nft.Rule{nft.Join(nft.Out(s.Interface), nft.Accept), nft.Join(nft.Out("lo"), nft.Accept)}
		for _, v := range nft.Versions {
			rules = append(rules, nft.Join(v.From("clients"), nft.Masquerade))
		}
		nat = nft.Table{Chains: []nft.Chain{{Hook: nft.SourceNAT, Rules: rules}}, Prefixes: map[string][]netip.Prefix{"clients": networks}}
	}
	if err := h.ensureTable(h.natTable(), nat, p); err != nil {
		return fmt.Errorf("set up NAT: %w", err)
	}
	pruneAddresses, err := h.raiseDevice(link, s.MTU, addrs, p)
	if err != nil {
		return err
	}
	if err := errors.Join(h.routeSites(link, routes, p), pruneAddresses(), h.enableForwarding(networks, s.Interface, links, p)); err != nil {
		return err
	}
	h.guardForwarding(s.Interface, links, p)
	return nil
}

// routeSites routes the networks behind clients to the device, and never replaces
// a route of the host's. The routes go with the device, so they need no record.
func (h linuxProxy) routeSites(link netlink.Link, want []netip.Prefix, p *pass) error {
	index := link.Attrs().Index
	present, err := h.routes(unix.RT_TABLE_MAIN, index)
	if err != nil {
		return err
	}
	missing := map[netip.Prefix]bool{}
	for _, prefix := range want {
		missing[prefix] = true
	}
	for _, r := range present {
		if prefix := prefixOf(r.Dst); missing[prefix] {
			missing[prefix] = false
		} else if r.Protocol == owner {
			if err := h.netlink.RouteDel(&netlink.Route{Protocol: owner, Dst: r.Dst, LinkIndex: index}); ignore(err, unix.ESRCH) != nil {
				return fmt.Errorf("delete the route to %s: %w", prefix, err)
			}
		}
	}
	for _, prefix := range want {
		if !missing[prefix] {
			continue
		}
		missing[prefix] = false
		switch err := h.netlink.RouteAdd(&netlink.Route{Protocol: owner, Dst: ipNet(prefix), LinkIndex: index}); {
		case errors.Is(err, unix.EEXIST):
			p.warnf("%s is not routed to its client, because this host already has a route to it", prefix)
		case err != nil:
			return fmt.Errorf("add a route to %s: %w", prefix, err)
		default:
			p.note("routes")
		}
	}
	return nil
}

func (h linuxProxy) undo() error {
	err := restoreSysctls(h, h.journal)
	if h.journal.Firewall == "" {
		return err
	}
	for _, name := range []nft.Name{h.natTable(), h.forwardTable()} {
		err = errors.Join(err, h.ensureTable(name, nft.Table{}, new(pass)))
	}
	if err == nil {
		h.journal.Firewall = ""
	}
	return err
}
