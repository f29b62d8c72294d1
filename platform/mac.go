package platform

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// The mac*.go files make every decision for macOS, and build everywhere so that
// they are tested everywhere. Only a macSystem touches the real system.

// A macSystem is what macOS offers.
type macSystem interface {
	sysctls
	interfaces() ([]macInterface, error)
	// routes leaves out those that the kernel cloned for single hosts.
	routes() ([]macRoute, error)
	// addRoute and deleteRoute act on a route straight to an interface.
	addRoute(dst netip.Prefix, index int) error
	deleteRoute(dst netip.Prefix, index int) error
	bind(fd, index int) error
	run(input, name string, args ...string) (string, error)
	// hold starts a program whose input ends when this process dies.
	hold(name string, args ...string) (heldProgram, error)
	watch(notify func()) (stop func(), err error)
}

// A heldProgram is a child that lives as long as its input is open.
type heldProgram interface {
	send(text string) error
	// kill ends it without its seeing the end of its input.
	kill()
}

type macInterface struct {
	name  string
	index int
	mtu   int
	up    bool
	addrs []netip.Prefix // without IPv6 link-local ones
}

func (i macInterface) named(prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(i.name, p) })
}

func (i macInterface) isVPN() bool { return i.named("utun", "ipsec", "ppp") }

// Internet Sharing and virtual machines get bridge100 and up; bridge0 is Thunderbolt.
func (i macInterface) leadsToGuests() bool { return i.named("bridge1", "vmnet", "vboxnet") }

type macClient struct {
	sys       macSystem
	journal   *journal
	stopWatch func()
	dns       macDNS

	mu     sync.Mutex // guards what protect uses
	device string
	pf     macFirewall
}

func newMacClient(sys macSystem, j *journal) *macClient {
	return &macClient{sys: sys, journal: j, dns: macDNS{sys: sys}, pf: macFirewall{sys: sys}}
}

func (h *macClient) watch(notify func()) (err error) {
	h.stopWatch, err = h.sys.watch(notify)
	return err
}

func (h *macClient) close() {
	if h.stopWatch != nil {
		h.stopWatch()
	}
}

func (h *macClient) resolvers() []netip.Addr { return h.dns.outsideServers() }

func (h *macClient) protect(fd int, peer netip.AddrPort) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err := bindOutside(h.sys, fd, peer, h.device); err != nil {
		return err
	}
	return h.pf.admit(peer)
}

func (h *macClient) uplinks() (string, error) {
	host, err := surveyMac(h.sys)
	if err != nil {
		return "", err
	}
	var lines []string
	for _, i := range host.interfaces {
		if !i.up || i.isVPN() || i.leadsToGuests() {
			continue
		}
		for _, addr := range i.addrs {
			lines = append(lines, fmt.Sprint(i.name, addr))
		}
		for _, r := range host.routes {
			if r.index == i.index && r.dst.Bits() == 0 {
				lines = append(lines, fmt.Sprint(i.name, r.gateway, r.scoped))
			}
		}
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n"), nil
}

func (h *macClient) apply(s ClientState, p *pass) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	host, err := surveyMac(h.sys)
	if err != nil {
		return err
	}
	device, exists := host.named(s.Interface)
	var addrs []netip.Addr
	switch {
	case exists:
		addrs = slices.DeleteFunc(slices.Clone(s.Addresses), func(a netip.Addr) bool { return a.Is6() && s.MTU != 0 && s.MTU < minMTU6 })
	case s.Interface != "" && s.Interface != h.device:
		return fmt.Errorf("there is no interface %s", s.Interface)
	case s.Interface != "":
		p.warnf("interface %s has been removed, so its routes are blocked", s.Interface)
	}
	h.device = s.Interface
	want := makePlan(s, addrs, host.surroundings(device.index))

	// With one routing table for all, only pf can block a family or outrank the
	// LAN. So it is always on, and the kill switch decides if it outlives us.
	if err := h.pf.apply(h.journal, s, want, p); err != nil {
		if s.KillSwitch {
			return fmt.Errorf("set up the kill switch: %w", err)
		}
		p.warnf("traffic can go round the tunnel: %v", err)
	}
	if exists {
		if err := h.raiseDevice(device, s.MTU, addrs, p); err != nil {
			return err
		}
		if err := h.ensureRoutes(device.index, want, p); err != nil {
			return err
		}
	}
	return errors.Join(h.enableForwarding(s.Forward), h.dns.apply(h.journal.slot(), s.DNS, p))
}

func (h *macClient) raiseDevice(device macInterface, mtu int, addrs []netip.Addr, p *pass) error {
	var commands [][]string
	change := func(addr netip.Addr, how string) {
		if addr.Is4() { // a point-to-point interface must have a far end
			commands = append(commands, []string{"inet", addr.String(), addr.String(), "netmask", "255.255.255.255", how})
		} else {
			commands = append(commands, []string{"inet6", addr.String(), "prefixlen", "128", how})
		}
	}
	// Removing an address removes the routes that use it, so routes come after all this.
	for _, old := range device.addrs {
		if !slices.Contains(addrs, old.Addr()) {
			change(old.Addr(), "-alias")
		}
	}
	if mtu != 0 && mtu != device.mtu {
		commands = append(commands, []string{"mtu", strconv.Itoa(mtu)})
	}
	for _, addr := range addrs {
		if !slices.ContainsFunc(device.addrs, func(old netip.Prefix) bool { return old.Addr() == addr }) {
			change(addr, "alias")
		}
	}
	if !device.up {
		commands = append(commands, []string{"up"})
	}
	for _, args := range commands {
		p.note("device")
		if _, err := h.sys.run("", "/sbin/ifconfig", append([]string{device.name}, args...)...); err != nil {
			return err
		}
	}
	return nil
}

func (h *macClient) enableForwarding(networks []netip.Prefix) error {
	for key, family := range map[string]func(netip.Prefix) bool{"net.inet.ip.forwarding": is4, "net.inet6.ip6.forwarding": is6} {
		if !slices.ContainsFunc(networks, family) {
			continue
		}
		now, err := h.sys.getSysctl(key)
		if err == nil && now == "0" {
			err = changeSysctls(h.sys, h.journal, sysctlChange{key, "0", "1"})
		}
		if err != nil {
			return fmt.Errorf("turn on forwarding: %w", err)
		}
	}
	return nil
}

// undo leaves the addresses and routes, which go with the device.
func (h *macClient) undo(keepKillSwitch bool) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.dns.undo()
	err := restoreSysctls(h.sys, h.journal)
	if keepKillSwitch {
		return errors.Join(err, h.pf.inherit(h.journal))
	}
	return errors.Join(err, h.pf.undo(h.journal))
}
