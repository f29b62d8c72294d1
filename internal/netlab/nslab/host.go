package nslab

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/vishvananda/netlink"
)

// A Host is one machine of a lab. It is safe for concurrent use.
type Host struct {
	Name string

	ns *namespaces

	mu     sync.Mutex
	init   *initProcess // nil until the first command
	closed bool
}

// Do runs f on a thread that sees the host's network and files. Sockets and
// devices that f opens stay the host's, and may then be used from anywhere.
// Goroutines that f starts are NOT in the host.
func (h *Host) Do(f func() error) error {
	err := onOwnThread(func() error {
		if err := h.ns.enter(); err != nil {
			return err
		}
		return f()
	})
	if err != nil {
		return fmt.Errorf("%s: %w", h.Name, err)
	}
	return nil
}

// Get is [Host.Do] for a function that has a result.
func Get[T any](h *Host, f func() (T, error)) (result T, err error) {
	err = h.Do(func() (err error) {
		result, err = f()
		return err
	})
	return result, err
}

// ReadFile reads a file as the host sees it.
func (h *Host) ReadFile(path string) ([]byte, error) {
	return Get(h, func() ([]byte, error) { return os.ReadFile(path) })
}

// WriteFile writes a file as the host sees it, and makes its directory.
func (h *Host) WriteFile(path string, data []byte, perm fs.FileMode) error {
	return h.Do(func() error {
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		return os.WriteFile(path, data, perm)
	})
}

// Sysctl sets a key such as "net.ipv4.ip_forward". Keys outside "net." are
// refused, because they belong to the whole machine.
func (h *Host) Sysctl(key, value string) error {
	if !strings.HasPrefix(key, "net.") {
		return fmt.Errorf("%s: sysctl %s is not private to a host", h.Name, key)
	}
	return h.Do(func() error {
		return os.WriteFile("/proc/sys/"+strings.ReplaceAll(key, ".", "/"), []byte(value), 0)
	})
}

// Forward makes the host a router for both families.
func (h *Host) Forward() error {
	return errors.Join(h.Sysctl("net.ipv4.ip_forward", "1"), h.Sysctl("net.ipv6.conf.all.forwarding", "1"))
}

// Configure brings an interface up and adds addresses to it. An MTU of 0 keeps the present one.
func (h *Host) Configure(iface string, mtu int, addrs ...netip.Prefix) error {
	return h.onInterface(iface, func(link netlink.Link) error {
		if mtu != 0 {
			if err := netlink.LinkSetMTU(link, mtu); err != nil {
				return fmt.Errorf("set MTU %d: %w", mtu, err)
			}
		}
		for _, addr := range addrs {
			if err := netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(addr), Flags: noDAD}); err != nil {
				return fmt.Errorf("add %s: %w", addr, err)
			}
		}
		return netlink.LinkSetUp(link)
	})
}

// Route adds or replaces the route to dst. The zero via means on-link.
func (h *Host) Route(dst netip.Prefix, via netip.Addr, iface string) error {
	return h.onInterface(iface, func(link netlink.Link) error {
		route := &netlink.Route{LinkIndex: link.Attrs().Index, Dst: ipNet(dst.Masked()), Gw: via.AsSlice()}
		if err := netlink.RouteReplace(route); err != nil {
			return fmt.Errorf("route %s: %w", dst, err)
		}
		return nil
	})
}

// DefaultRoute routes each gateway's family through it.
func (h *Host) DefaultRoute(iface string, gateways ...netip.Addr) error {
	for _, via := range gateways {
		if err := h.Route(netip.PrefixFrom(via, 0), via, iface); err != nil {
			return err
		}
	}
	return nil
}

func (h *Host) onInterface(name string, f func(netlink.Link) error) error {
	return h.Do(func() error {
		link, err := netlink.LinkByName(name)
		if err == nil {
			err = f(link)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return nil
	})
}

// setDefaults replaces what a new namespace inherits from the machine, and
// turns off the IPv6 start-up work that would delay first packets.
func (h *Host) setDefaults() error {
	for _, key := range []string{
		"net.ipv4.ip_forward",
		"net.ipv4.conf.all.rp_filter",
		"net.ipv4.conf.default.rp_filter",
		"net.ipv6.conf.all.accept_dad",
		"net.ipv6.conf.default.accept_dad",
		"net.ipv6.conf.default.router_solicitations",
	} {
		if err := h.Sysctl(key, "0"); err != nil {
			return err
		}
	}
	return h.Configure("lo", 0)
}

func (h *Host) close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.closed = true
	if h.init != nil {
		h.init.stop()
	}
	h.ns.close()
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
