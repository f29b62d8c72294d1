package platform

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/platform/internal/nft"
)

type linuxClient struct {
	*kernel
	dns linuxDNS

	device string // as last applied
	// everUplink holds the interfaces that have had the default route.
	everUplink map[int]bool
	// markReplies stays set once a reverse-path filter has been seen.
	markReplies bool
}

func newClientHost(j *journal) (clientHost, error) {
	k, err := openKernel(j)
	if err != nil {
		return nil, err
	}
	return &linuxClient{kernel: k, dns: newLinuxDNS(j), everUplink: map[int]bool{}}, nil
}

func (h *linuxClient) watch(notify func()) error {
	h.dns.notify = notify
	return h.kernel.watch(notify)
}

func (h *linuxClient) close() {
	h.dns.close()
	h.kernel.close()
}

func (*linuxClient) protect(fd int, _ netip.AddrPort) error {
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, socketMark)
}

func (h *linuxClient) resolvers() []netip.Addr { return h.dns.outsideServers() }

func (h *linuxClient) apply(s ClientState, p *pass) error {
	j := h.journal
	if j.Table == 0 {
		j.Table = tableFor(j)
		j.Firewall = tablePrefix + strconv.Itoa(j.Table)
	}
	j.KillSwitch = j.KillSwitch || s.KillSwitch
	if err := j.save(); err != nil {
		return err
	}
	host, err := h.survey()
	if err != nil {
		return err
	}
	around, err := h.surroundings(host, s.Interface)
	if err != nil {
		return err
	}
	link := host.link(s.Interface)
	var addrs []netip.Addr
	switch {
	case link != nil:
		for _, a := range h.usableAddresses(link, s.MTU, hostPrefixes(s.Addresses), p) {
			addrs = append(addrs, a.Addr())
		}
	case s.Interface != "" && s.Interface != h.device:
		return fmt.Errorf("there is no interface %s", s.Interface)
	case s.Interface != "":
		p.warnf("interface %s has been removed, so its routes are blocked", s.Interface)
	}
	want := makePlan(s, addrs, around)

	// A fence goes up before the routes change, and comes down after.
	if s.KillSwitch {
		if err := h.ensureTable(h.fenceTable(), killSwitch(s.Interface, addrs, want), p); err != nil {
			return fmt.Errorf("set up the kill switch: %w", err)
		}
	}
	h.passReversePathFilters(host, s.Interface, p)
	if err := h.route(s, link, addrs, want, p); err != nil {
		return err
	}
	// Neither of these waits for the other to be put right.
	err = errors.Join(h.forwardFor(s, host.links, p), h.dns.apply(s.DNS, link, p))
	if s.KillSwitch {
		return err
	}
	var fence nft.Table
	if h.dns.leaksByInterface() && s.DNS.takesAll() {
		fence = dnsFence(s.Interface, want)
	}
	if fenceErr := h.ensureTable(h.fenceTable(), fence, p); fenceErr != nil {
		if j.KillSwitch {
			return errors.Join(err, fenceErr)
		}
		p.warnf("queries for the LAN's own domains can still reach its resolver: %v", fenceErr)
	}
	j.KillSwitch = false
	return errors.Join(err, j.save())
}

func (h *linuxClient) route(s ClientState, link netlink.Link, addrs []netip.Addr, want plan, p *pass) error {
	present, err := h.readTable()
	if err != nil {
		return err
	}
	// Blocks come first: an MTU under 1280 takes the device's IPv6 routes away.
	if err := h.addRoutes(present, want, 0, p, direct, linkOnly, blocked); err != nil {
		return err
	}
	pruneAddresses := func() error { return nil }
	if link != nil {
		if pruneAddresses, err = h.raiseDevice(link, s.MTU, hostPrefixes(addrs), p); err != nil {
			return err
		}
		if err := h.addRoutes(present, want, link.Attrs().Index, p, tunneled); err != nil {
			return err
		}
	}
	if err := errors.Join(h.ensureRules(s.Interface, p), h.pruneRoutes(present, want), pruneAddresses()); err != nil {
		return err
	}
	h.device = s.Interface
	return nil
}

// forwardFor joins the networks behind this host to the tunnel.
func (h *linuxClient) forwardFor(s ClientState, links []netlink.Link, p *pass) error {
	if len(s.Forward) == 0 || s.Interface == "" {
		return nil
	}
	if err := h.enableForwarding(s.Forward, s.Interface, links, p); err != nil {
		return err
	}
	h.guardForwarding(s.Interface, links, p)
	return nil
}

func (h *linuxClient) undo(keepKillSwitch bool) error {
	j := h.journal
	err := errors.Join(h.dns.undo(), restoreSysctls(h, j))
	if j.Table == 0 {
		return err
	}
	for which := ruleCount - 1; which >= 0; which-- {
		err = errors.Join(err, h.deleteRules(which))
	}
	present, readErr := h.readTable()
	err = errors.Join(err, readErr, h.pruneRoutes(present, nil))
	tables := []nft.Name{h.replyTable(), h.arpTable(), h.forwardTable()}
	if !keepKillSwitch {
		tables = append(tables, h.fenceTable())
	}
	for _, name := range tables {
		err = errors.Join(err, h.ensureTable(name, nft.Table{}, new(pass)))
	}
	if err == nil && !keepKillSwitch {
		j.Table, j.Firewall, j.KillSwitch = 0, "", false
	}
	return err
}
