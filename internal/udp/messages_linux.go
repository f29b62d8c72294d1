package udp

import (
	"cmp"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// With these methods quic-go hands over up to 14 full-sized packets at a time,
// in place of one. The control messages carry the local address and the segment
// size, and nothing else: ECN marks are neither read nor written.

// ReadBatch waits for a packet, and returns it with those that are at hand.
// Only one goroutine may read.
func (c *Conn) ReadBatch(messages []ipv4.Message, _ int) (n int, err error) {
	for n < len(messages) && (n == 0 || c.in.buffered()) {
		m := &messages[n]
		var from *Peer
		if m.N, from, err = c.next(m.Buffers[0]); err != nil {
			return n, err
		}
		if from.address == nil {
			from.address, from.control = net.UDPAddrFromAddrPort(from.remote), arrivalControl(from.local)
		}
		m.Addr, m.NN = from.address, copy(m.OOB, from.control)
		n++
	}
	return n, nil
}

// arrivalControl is the control message of a packet that came to local.
func arrivalControl(local netip.Addr) []byte {
	switch {
	case local.Is4():
		control := (&ipv4.ControlMessage{Src: local.AsSlice()}).Marshal()
		copy(control[unix.CmsgLen(arrivalOffset):], local.AsSlice())
		return control
	case local.Is6():
		return (&ipv6.ControlMessage{Src: local.AsSlice()}).Marshal()
	}
	return nil
}

// ReadMsgUDP only completes quic-go's interface, which reads with ReadBatch.
func (c *Conn) ReadMsgUDP(_, _ []byte) (n, controlLen, flags int, addr *net.UDPAddr, err error) {
	return 0, 0, 0, nil, errors.ErrUnsupported
}

// WriteMsgUDP is WriteTo for one packet, or for several with a UDP_SEGMENT message.
func (c *Conn) WriteMsgUDP(b, control []byte, addr *net.UDPAddr) (n, controlLen int, err error) {
	to, segment := endpoints{remote: unmapped(addr)}, len(b)
	for rest := control; len(rest) > 0; {
		var h unix.Cmsghdr
		var body []byte
		if h, body, rest, err = unix.ParseOneSocketControlMessage(rest); err != nil {
			return 0, 0, err
		}
		switch {
		case h.Level == unix.IPPROTO_UDP && h.Type == unix.UDP_SEGMENT && len(body) >= 2:
			segment = int(binary.NativeEndian.Uint16(body))
		default:
			to.local = cmp.Or(packetInfo(h, body, sourceOffset), to.local)
		}
	}
	c.queue(b, max(segment, 1), to)
	return len(b), len(control), nil
}
