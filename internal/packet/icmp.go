package packet

import (
	"net/netip"

	"github.com/tunnelctl/tunnelctl/internal/drop"
)

const (
	icmpHeaderLen = 8

	// An error quotes as much as fits in these (RFC 1812 §4.3.2.3, RFC 4443 §2.4).
	maxErrorIPv4 = 576
	maxErrorIPv6 = 1280
)

// message is an ICMP type and code, in IPv4's numbers and in IPv6's.
type message struct{ v4, v6 [2]uint8 }

var (
	echoRequest  = message{[2]uint8{8, 0}, [2]uint8{128, 0}}
	echoReply    = message{[2]uint8{0, 0}, [2]uint8{129, 0}}
	noRoute      = message{[2]uint8{3, 0}, [2]uint8{1, 0}}
	prohibited   = message{[2]uint8{3, 13}, [2]uint8{1, 1}}
	badSource    = message{[2]uint8{3, 13}, [2]uint8{1, 5}}
	closedPort   = message{[2]uint8{3, 3}, [2]uint8{1, 4}}
	tooBig       = message{[2]uint8{3, 4}, [2]uint8{2, 0}}
	timeExceeded = message{[2]uint8{11, 0}, [2]uint8{3, 0}}
)

func (m message) forFamily(addr netip.Addr) [2]uint8 {
	if addr.Is4() {
		return m.v4
	}
	return m.v6
}

func ipHeaderLen(addr netip.Addr) int {
	if addr.Is4() {
		return ipv4HeaderLen
	}
	return ipv6HeaderLen
}

// AppendTooBig appends the error that tells pkt's sender to stay within mtu.
// It comes from pkt's destination: an address that the sender's host routes
// into the tunnel, so that a reverse-path filter lets it pass. Like every
// error here, it is nil where none may be sent.
func AppendTooBig(dst, pkt []byte, info *Info, mtu int) []byte {
	return appendError(dst, pkt, info, info.Dst, tooBig, uint32(mtu))
}

// AppendUnreachable appends the error, from pkt's destination, for a packet
// dropped as drop.Source, drop.NoRoute or drop.Prohibited (RFC 9484 §7.2.1).
// It is nil for other reasons.
func AppendUnreachable(dst, pkt []byte, info *Info, why drop.Reason) []byte {
	switch why {
	case drop.Source:
		return appendError(dst, pkt, info, info.Dst, badSource, 0)
	case drop.NoRoute:
		return appendError(dst, pkt, info, info.Dst, noRoute, 0)
	case drop.Prohibited:
		return appendError(dst, pkt, info, info.Dst, prohibited, 0)
	default:
		return nil
	}
}

// AppendPortUnreachable appends the error with which pkt's destination says
// that nothing listens on the port.
func AppendPortUnreachable(dst, pkt []byte, info *Info) []byte {
	return appendError(dst, pkt, info, info.Dst, closedPort, 0)
}

// AppendTimeExceeded appends the error with which the router at from gives up
// on a packet that has no hop left.
func AppendTimeExceeded(dst, pkt []byte, info *Info, from netip.Addr) []byte {
	return appendError(dst, pkt, info, from, timeExceeded, 0)
}

func appendError(dst, pkt []byte, info *Info, from netip.Addr, m message, word uint32) []byte {
	// RFC 1122 §3.2.2 and RFC 4443 §2.4 (e) keep errors from multiplying.
	if info.LaterFragment || !isOneHost(info.Src) || !isOneHost(info.Dst) || MayBeError(pkt, info) {
		return nil
	}
	room := maxErrorIPv6
	if info.Src.Is4() {
		room = maxErrorIPv4
	}
	room -= ipHeaderLen(info.Src) + icmpHeaderLen
	return appendICMP(dst, from, info.Src, m, word, pkt[:min(len(pkt), room)])
}

func isOneHost(addr netip.Addr) bool {
	if addr.Is4() && addr.As4()[0] >= 240 { // reserved, and broadcast
		return false
	}
	return !addr.IsUnspecified() && !addr.IsMulticast() && !addr.IsLoopback()
}

// IsICMP reports whether a packet is ICMP of its own IP version.
func IsICMP(info *Info) bool {
	if info.Dst.Is4() {
		return info.Protocol == ProtoICMP
	}
	return info.Protocol == ProtoICMPv6
}

// isError reports whether an ICMP type is about another packet, as redirects are too.
func isError(info *Info, icmpType uint8) bool {
	if info.Src.Is4() {
		return icmpType >= 3 && icmpType <= 5 || icmpType == 11 || icmpType == 12
	}
	return icmpType < 128 || icmpType == 137
}

// MayBeError reports whether pkt starts an ICMP error, or ICMP too short to tell.
func MayBeError(pkt []byte, info *Info) bool {
	return IsICMP(info) && !info.LaterFragment && (len(pkt) == info.Offset || isError(info, pkt[info.Offset]))
}

// icmpMessage returns pkt from its ICMP header on, or nil.
func icmpMessage(pkt []byte, info *Info) []byte {
	if !IsICMP(info) || info.LaterFragment || len(pkt) < info.Offset+icmpHeaderLen {
		return nil
	}
	return pkt[info.Offset:]
}

// Quoted fills inner from the packet that the ICMP error pkt is about. It
// returns false if pkt is no such error. inner.Offset counts from the quote's start.
func Quoted(pkt []byte, info, inner *Info) bool {
	icmp := icmpMessage(pkt, info)
	return icmp != nil && isError(info, icmp[0]) &&
		parse(icmp[icmpHeaderLen:], inner, false) == nil && inner.Src.Is4() == info.Src.Is4()
}

// Echo reads an echo request or reply. Its data starts 8 bytes past info.Offset.
func Echo(pkt []byte, info *Info) (id, seq uint16, reply, ok bool) {
	icmp := icmpMessage(pkt, info)
	if icmp == nil {
		return 0, 0, false, false
	}
	reply = [2]uint8(icmp) == echoReply.forFamily(info.Src)
	if !reply && [2]uint8(icmp) != echoRequest.forFamily(info.Src) {
		return 0, 0, false, false
	}
	return be.Uint16(icmp[4:]), be.Uint16(icmp[6:]), reply, true
}

// AppendEchoRequest appends an echo request without data. It is nil unless src
// and to are of one family.
func AppendEchoRequest(dst []byte, src, to netip.Addr, id, seq uint16) []byte {
	return AppendEcho(dst, src, to, id, seq, false, nil)
}

// AppendEchoReply appends the answer of the host at from to pkt. It is nil
// unless pkt is a whole echo request of that family.
func AppendEchoReply(dst, pkt []byte, info *Info, from netip.Addr) []byte {
	id, seq, reply, ok := Echo(pkt, info)
	if !ok || reply || info.Fragment || !isOneHost(info.Src) {
		return nil
	}
	return AppendEcho(dst, from, info.Src, id, seq, true, pkt[info.Offset+icmpHeaderLen:])
}

// AppendEcho appends an echo request or reply that carries data.
func AppendEcho(dst []byte, src, to netip.Addr, id, seq uint16, reply bool, data []byte) []byte {
	m := echoRequest
	if reply {
		m = echoReply
	}
	return appendICMP(dst, src, to, m, uint32(id)<<16|uint32(seq), data)
}

// appendICMP appends an IP packet with an ICMP message, whose header ends in word.
func appendICMP(dst []byte, src, to netip.Addr, m message, word uint32, body []byte) []byte {
	if !src.IsValid() || src.BitLen() != to.BitLen() {
		return nil
	}
	size := icmpHeaderLen + len(body)
	var pseudoHeader uint32
	if src.Is4() {
		dst = appendHeader(dst, src, to, ProtoICMP, 0, size)
	} else {
		dst = appendHeader(dst, src, to, ProtoICMPv6, 0, size)
		pseudoHeader = pseudoHeaderSum(dst, src, ProtoICMPv6, size)
	}
	start, kind := len(dst), m.forFamily(src)
	dst = append(be.AppendUint32(append(dst, kind[0], kind[1], 0, 0), word), body...)
	be.PutUint16(dst[start+2:], ^Checksum(dst[start:], pseudoHeader))
	return dst
}
