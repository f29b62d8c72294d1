package nslab

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
)

// An End is an interface that a new link gives to a host.
type End struct {
	Host      *Host
	Interface string
	Addrs     []netip.Prefix
}

// End describes a new interface of h. It panics unless each address is like "192.0.2.1/24".
func (h *Host) End(iface string, addrs ...string) End {
	e := End{Host: h, Interface: iface}
	for _, a := range addrs {
		e.Addrs = append(e.Addrs, netip.MustParsePrefix(a))
	}
	return e
}

// Connect joins two hosts, with an MTU of 1500. With a nil shape the link is a
// veth pair and the result is nil. Otherwise packets cross the returned link
// between two TUN devices, and [netlab.Up] is from a to b.
func (l *Lab) Connect(a, b End, shape *netlab.Config) (link *netlab.Link, err error) {
	if shape == nil {
		err = addVeth(a, b)
	} else {
		link, err = l.addEmulated(a, b, *shape)
	}
	if err != nil {
		return nil, err
	}
	for _, e := range []End{a, b} {
		if err := e.Host.Configure(e.Interface, 0, e.Addrs...); err != nil {
			return nil, err
		}
	}
	for _, e := range []End{a, b} {
		if err := e.awaitCarrier(); err != nil {
			return nil, err
		}
	}
	return link, nil
}

// awaitCarrier waits for the kernel to notice the link. Until then it drops packets.
func (e End) awaitCarrier() error {
	const patience, poll = 10 * time.Second, 2 * time.Millisecond
	return e.Host.Do(func() error {
		for start := time.Now(); time.Since(start) < patience; time.Sleep(poll) {
			link, err := netlink.LinkByName(e.Interface)
			if err != nil {
				return err
			}
			if state := link.Attrs().OperState; state == netlink.OperUp || state == netlink.OperUnknown {
				return nil
			}
		}
		return fmt.Errorf("%s has no carrier after %v", e.Interface, patience)
	})
}
