package udp

import (
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// macOS has no UDP offloads: each packet is one system call, made at once.

type receiver struct{ control [128]byte }

type sender struct {
	inet6   bool
	source  netip.Addr
	control []byte // selects source
}

func (*sender) pending() bool { return false }

func (c *Conn) flush() {}

func (*receiver) close() {}

func (c *Conn) prepare() error {
	if c.out.inet6 = ipv6.NewPacketConn(c.udp).SetControlMessage(ipv6.FlagDst, true) == nil; c.out.inet6 {
		return nil
	}
	return ipv4.NewPacketConn(c.udp).SetControlMessage(ipv4.FlagDst, true)
}

func (c *Conn) read(b []byte) (int, endpoints, error) {
	n, controlLen, _, from, err := c.udp.ReadMsgUDPAddrPort(b, c.in.control[:])
	if err != nil {
		return 0, endpoints{}, err
	}
	var local netip.Addr
	var m4 ipv4.ControlMessage
	var m6 ipv6.ControlMessage
	if control := c.in.control[:controlLen]; c.out.inet6 && m6.Parse(control) == nil {
		local, _ = netip.AddrFromSlice(m6.Dst)
	} else if m4.Parse(control) == nil {
		local, _ = netip.AddrFromSlice(m4.Dst)
	}
	return n, endpoints{netip.AddrPortFrom(from.Addr().Unmap(), from.Port()), local.Unmap()}, nil
}

func (c *Conn) write(b []byte, to endpoints) bool {
	s := &c.out
	if s.source != to.local {
		s.source, s.control = to.local, nil
		if to.local.Is4() {
			s.control = (&ipv4.ControlMessage{Src: to.local.AsSlice()}).Marshal()
		} else if to.local.Is6() {
			s.control = (&ipv6.ControlMessage{Src: to.local.AsSlice()}).Marshal()
		}
	}
	if _, _, err := c.udp.WriteMsgUDPAddrPort(b, s.control, to.remote); err != nil {
		c.fail(err)
	}
	return false
}
