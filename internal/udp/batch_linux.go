package udp

import (
	"net"
	"net/netip"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// mmsghdr is the kernel's struct mmsghdr.
type mmsghdr struct {
	hdr unix.Msghdr
	len uint32
}

// envelope is the memory that one mmsghdr points at.
type envelope struct {
	iov     unix.Iovec
	name    unix.RawSockaddrInet6 // large enough for either family
	control [24]uint64            // packet info, a segment size and what quic-go asks for, aligned
}

func (e *envelope) controlBytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(&e.control)), unsafe.Sizeof(e.control))
}

func (e *envelope) header(data []byte, nameLen, controlLen int) mmsghdr {
	e.iov.Base = unsafe.SliceData(data)
	e.iov.SetLen(len(data))
	h := unix.Msghdr{Name: (*byte)(unsafe.Pointer(&e.name)), Namelen: uint32(nameLen), Iov: &e.iov, Iovlen: 1}
	if controlLen > 0 {
		h.Control = &e.controlBytes()[0]
		h.SetControllen(controlLen)
	}
	return mmsghdr{hdr: h}
}

func (e *envelope) port() *[2]byte { return (*[2]byte)(unsafe.Pointer(&e.name.Port)) }

func (e *envelope) address() netip.AddrPort {
	port := uint16(e.port()[0])<<8 | uint16(e.port()[1])
	if e.name.Family == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(&e.name)).Addr), port)
	}
	addr := netip.AddrFrom16(e.name.Addr).Unmap()
	if e.name.Scope_id != 0 {
		addr = addr.WithZone(strconv.Itoa(int(e.name.Scope_id)))
	}
	return netip.AddrPortFrom(addr, port)
}

// setAddress returns the length of the socket address that it wrote.
func (e *envelope) setAddress(to netip.AddrPort, inet6 bool) int {
	size := unix.SizeofSockaddrInet6
	if inet6 || !to.Addr().Is4() {
		e.name = unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: to.Addr().As16(), Scope_id: zoneIndex(to.Addr().Zone())}
	} else {
		*(*unix.RawSockaddrInet4)(unsafe.Pointer(&e.name)) = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: to.Addr().As4()}
		size = unix.SizeofSockaddrInet4
	}
	*e.port() = [2]byte{byte(to.Port() >> 8), byte(to.Port())}
	return size
}

func zoneIndex(zone string) uint32 {
	if zone == "" {
		return 0
	}
	if n, err := strconv.ParseUint(zone, 10, 32); err == nil {
		return uint32(n)
	}
	if iface, err := net.InterfaceByName(zone); err == nil {
		return uint32(iface.Index)
	}
	return 0
}

// The two addresses in a struct in_pktinfo (ip(7)).
const (
	sourceOffset  = 4 // ipi_spec_dst
	arrivalOffset = 8 // ipi_addr
)

// packetInfo returns the local address in a control message, if it has one.
func packetInfo(h unix.Cmsghdr, body []byte, offset4 int) netip.Addr {
	switch {
	case h.Level == unix.IPPROTO_IP && h.Type == unix.IP_PKTINFO && len(body) >= unix.SizeofInet4Pktinfo:
		return netip.AddrFrom4([4]byte(body[offset4:]))
	case h.Level == unix.IPPROTO_IPV6 && h.Type == unix.IPV6_PKTINFO && len(body) >= unix.SizeofInet6Pktinfo:
		return netip.AddrFrom16([16]byte(body)).Unmap()
	}
	return netip.Addr{}
}

// mmsg calls sendmmsg or recvmmsg. The socket never blocks, so the scheduler
// need not be told.
func mmsg(trap, fd uintptr, msgs []mmsghdr) (int, unix.Errno) {
	for {
		n, _, errno := unix.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&msgs[0])), uintptr(len(msgs)), 0, 0, 0)
		if errno != unix.EINTR {
			return int(n), errno
		}
	}
}

func (c *Conn) prepare() error {
	c.in.init()
	c.out.init()
	if err := c.in.bell.open(); err != nil {
		return err
	}
	var failed error
	err := c.raw.Control(func(raw uintptr) {
		fd := int(raw)
		family, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN)
		if c.out.inet6 = family == unix.AF_INET6; c.out.inet6 {
			failed = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1)
		} else {
			failed = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
		}
		// A kernel without these offloads still gets several packets per call.
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_GRO, 1)
		_, noGSO := unix.GetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT)
		c.out.gso = noGSO == nil
	})
	if err != nil {
		return err
	}
	return failed
}
