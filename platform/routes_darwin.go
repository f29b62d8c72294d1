package platform

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
	"syscall"

	"golang.org/x/net/route"
	"golang.org/x/sys/unix"
)

// cloned marks the kernel's routes to single hosts, which come and go with traffic.
const cloned = unix.RTF_WASCLONED | unix.RTF_LLINFO

func routingSocket() (int, error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := unix.Socket(unix.AF_ROUTE, unix.SOCK_RAW, unix.AF_UNSPEC)
	if err == nil {
		unix.CloseOnExec(fd)
	}
	return fd, err
}

func (darwin) watch(notify func()) (stop func(), err error) {
	fd, err := routingSocket()
	if err != nil {
		return nil, err
	}
	if err := unix.SetNonblock(fd, true); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	// The offsets are those of struct rt_msghdr.
	const typeOffset, flagsOffset = 3, 8
	return readNotices(fd, func(m []byte) bool {
		if len(m) < flagsOffset+4 {
			return false
		}
		switch m[typeOffset] {
		case unix.RTM_NEWADDR, unix.RTM_DELADDR, unix.RTM_IFINFO:
			return true
		case unix.RTM_ADD, unix.RTM_DELETE, unix.RTM_CHANGE:
			return binary.NativeEndian.Uint32(m[flagsOffset:])&cloned == 0
		}
		return false
	}, notify), nil
}

func (darwin) routes() ([]macRoute, error) {
	rib, err := route.FetchRIB(unix.AF_UNSPEC, route.RIBTypeRoute, 0)
	if err != nil {
		return nil, err
	}
	messages, err := route.ParseRIB(route.RIBTypeRoute, rib)
	var list []macRoute
	for _, message := range messages {
		m, ok := message.(*route.RouteMessage)
		if !ok || m.Flags&cloned != 0 || len(m.Addrs) <= unix.RTAX_NETMASK {
			continue
		}
		dst := addrOf(m.Addrs[unix.RTAX_DST])
		if !dst.IsValid() {
			continue
		}
		length := dst.BitLen()
		if m.Flags&unix.RTF_HOST == 0 {
			length = 0 // a default route has an empty mask
			for _, b := range addrOf(m.Addrs[unix.RTAX_NETMASK]).AsSlice() {
				length += bits.OnesCount8(b)
			}
		}
		r := macRoute{
			dst:   netip.PrefixFrom(dst, min(length, dst.BitLen())).Masked(),
			index: m.Index, static: m.Flags&unix.RTF_STATIC != 0, scoped: m.Flags&unix.RTF_IFSCOPE != 0,
		}
		if m.Flags&unix.RTF_GATEWAY != 0 {
			r.gateway = addrOf(m.Addrs[unix.RTAX_GATEWAY])
		}
		list = append(list, r)
	}
	return list, err
}

func (darwin) addRoute(dst netip.Prefix, index int) error {
	return writeRoute(unix.RTM_ADD, dst, index)
}

func (darwin) deleteRoute(dst netip.Prefix, index int) error {
	return writeRoute(unix.RTM_DELETE, dst, index)
}

func writeRoute(kind int, dst netip.Prefix, index int) error {
	m := route.RouteMessage{
		Version: unix.RTM_VERSION, Type: kind, Flags: unix.RTF_UP | unix.RTF_STATIC, Seq: 1,
		Addrs: []route.Addr{unix.RTAX_DST: routeAddr(dst.Addr()), unix.RTAX_GATEWAY: &route.LinkAddr{Index: index}},
	}
	if dst.IsSingleIP() {
		m.Flags |= unix.RTF_HOST
	} else {
		mask, _ := netip.AddrFromSlice(ipNet(dst).Mask)
		m.Addrs = append(m.Addrs, routeAddr(mask))
	}
	data, err := m.Marshal()
	if err != nil {
		return err
	}
	fd, err := routingSocket()
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	_, err = unix.Write(fd, data) // which returns the kernel's verdict
	return err
}

func addrOf(a route.Addr) netip.Addr {
	switch a := a.(type) {
	case *route.Inet4Addr:
		return netip.AddrFrom4(a.IP)
	case *route.Inet6Addr:
		return netip.AddrFrom16(a.IP)
	}
	return netip.Addr{}
}

func routeAddr(addr netip.Addr) route.Addr {
	if addr.Is4() {
		return &route.Inet4Addr{IP: addr.As4()}
	}
	return &route.Inet6Addr{IP: addr.As16()}
}
