package platform

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/platform/internal/nft"
)

const (
	// owner is the "proto" of our routes and rules.
	owner = 116
	// socketMark keeps clear of the bits that Kubernetes, Calico, Cilium and Tailscale use.
	socketMark = 0x74
	// tablePrefix starts the name of each nftables table of ours.
	tablePrefix = "tunnelctl-"
)

// A kernel is the handles on Linux that a client and a proxy share.
type kernel struct {
	journal *journal
	netlink *netlink.Handle
	// filtered has the kernel filter route dumps, which can be huge. It rejects
	// the form in which the library asks for other lists.
	filtered *netlink.Handle
	firewall nft.Firewall
	stops    []func()

	// guarded are the interfaces that the host had when it was made a router.
	guarded []int
	// obstacles are the warnings about other firewalls, which are slow to read.
	obstacles []string
	surveyed  string // the interface that they are about
}

func openKernel(j *journal) (*kernel, error) {
	k := &kernel{journal: j}
	for _, h := range []**netlink.Handle{&k.netlink, &k.filtered} {
		var err error
		if *h, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			k.close()
			return nil, fmt.Errorf("open netlink: %w", err)
		}
		k.stops = append(k.stops, (*h).Close)
	}
	_ = k.filtered.SetStrictCheck(true) // without it, the library filters
	return k, nil
}

func (k *kernel) close() {
	for _, stop := range k.stops {
		stop()
	}
	k.firewall.Close()
}

// Keys are paths under /proc/sys, since an interface's name may have dots.
func (*kernel) getSysctl(key string) (string, error) {
	value, err := os.ReadFile("/proc/sys/" + key)
	return strings.TrimSpace(string(value)), err
}

func (*kernel) setSysctl(key, value string) error {
	return os.WriteFile("/proc/sys/"+key, []byte(value), 0)
}

// sysctl returns a setting, or "" if the kernel has none such.
func (k *kernel) sysctl(key string) string {
	value, _ := k.getSysctl(key)
	return value
}

func conf4(iface, setting string) string { return "net/ipv4/conf/" + iface + "/" + setting }
func conf6(iface, setting string) string { return "net/ipv6/conf/" + iface + "/" + setting }

// ensureTable makes one of our nftables tables equal to want.
func (k *kernel) ensureTable(name nft.Name, want nft.Table, p *pass) error {
	changed, err := k.firewall.Ensure(name, want, p.distrust)
	if changed {
		p.note("firewall")
	}
	return err
}

// dump repeats a listing that a change cut into. After a few tries it makes do,
// since a change brings another check.
func dump[T any](list func() ([]T, error)) (items []T, err error) {
	for range 3 {
		if items, err = list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			return items, err
		}
	}
	return items, nil
}

// routes lists those of a table, and if link is not 0, only those through it.
func (k *kernel) routes(table, link int) ([]netlink.Route, error) {
	var all []netlink.Route
	mask := netlink.RT_FILTER_TABLE
	if link != 0 {
		mask |= netlink.RT_FILTER_OIF
	}
	for _, family := range families {
		routes, err := dump(func() (list []netlink.Route, err error) {
			err = k.filtered.RouteListFilteredIter(family, &netlink.Route{Table: table, LinkIndex: link}, mask, func(r netlink.Route) bool {
				list = append(list, r)
				return true
			})
			return list, err
		})
		if ignore(err, unix.ENOENT, unix.ENODEV, unix.EAFNOSUPPORT, unix.EOPNOTSUPP) != nil {
			return nil, fmt.Errorf("list routes: %w", err)
		}
		all = append(all, routes...)
	}
	return all, nil
}

var families = []int{unix.AF_INET, unix.AF_INET6}

// usableAddresses leaves out IPv6 where the device cannot have it.
func (k *kernel) usableAddresses(link netlink.Link, mtu int, addrs []netip.Prefix, p *pass) []netip.Prefix {
	if !slices.ContainsFunc(addrs, is6) {
		return addrs
	}
	if mtu == 0 {
		mtu = link.Attrs().MTU
	}
	if mtu >= minMTU6 {
		disabled := k.sysctl(conf6(link.Attrs().Name, "disable_ipv6"))
		if disabled == "" { // the device gets these when its MTU rises
			disabled = k.sysctl(conf6("default", "disable_ipv6"))
		}
		if disabled == "0" {
			return addrs
		}
		p.warnf("IPv6 is disabled on this host, so the tunnel carries only IPv4")
	}
	return slices.DeleteFunc(slices.Clone(addrs), is6)
}

// raiseDevice sets the device's MTU, brings it up, and adds addresses. It returns
// a function that removes the other addresses, to call once no route needs them.
// None of this is recorded, because it all goes with the device.
func (k *kernel) raiseDevice(link netlink.Link, mtu int, addrs []netip.Prefix, p *pass) (prune func() error, err error) {
	attrs := link.Attrs()
	if mtu != 0 && mtu != attrs.MTU {
		p.note("device")
		if err := k.netlink.LinkSetMTU(link, mtu); err != nil {
			return nil, fmt.Errorf("set the MTU of %s to %d: %w", attrs.Name, mtu, err)
		}
	}
	if attrs.Flags&net.FlagUp == 0 || attrs.MTU < minMTU6 { // below which the kernel forgets these
		// No link-local address, and no router solicitations for the tunnel to refuse.
		_ = k.setSysctl(conf6(attrs.Name, "addr_gen_mode"), "1")
		_ = k.setSysctl(conf6(attrs.Name, "accept_ra"), "0")
	}
	if attrs.Flags&net.FlagUp == 0 {
		p.note("device")
		if err := k.netlink.LinkSetUp(link); err != nil {
			return nil, fmt.Errorf("bring up %s: %w", attrs.Name, err)
		}
	}
	present, err := dump(func() ([]netlink.Addr, error) { return k.netlink.AddrList(link, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("list the addresses of %s: %w", attrs.Name, err)
	}
	for _, addr := range addrs {
		if slices.ContainsFunc(present, func(a netlink.Addr) bool { return prefixOf(a.IPNet) == addr }) {
			continue
		}
		p.note("addresses")
		err := k.netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(addr), Broadcast: net.IPv4zero, Flags: unix.IFA_F_NODAD})
		if ignore(err, unix.EEXIST) != nil {
			return nil, fmt.Errorf("add %s to %s: %w", addr, attrs.Name, err)
		}
	}
	return func() error {
		for _, a := range present {
			if addr := prefixOf(a.IPNet); !addr.Addr().IsLinkLocalUnicast() && !slices.Contains(addrs, addr) {
				if err := k.netlink.AddrDel(link, &netlink.Addr{IPNet: a.IPNet}); ignore(err, unix.EADDRNOTAVAIL) != nil {
					return fmt.Errorf("remove %s from %s: %w", addr, attrs.Name, err)
				}
			}
		}
		return nil
	}, nil
}
