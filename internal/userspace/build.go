package userspace

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"

	"github.com/tunnelctl/tunnelctl/internal/packet"
)

const (
	ipv6HeaderLen = 40
	udpHeaderLen  = 8
	minMTU6       = 1280
	hopLimit      = 64
)

var be = binary.BigEndian

// appendIP appends an IP header for size bytes. IPv4's allows fragmenting.
func appendIP(b []byte, src, dst netip.Addr, protocol uint8, size int) []byte {
	if src.Is6() {
		b = append(be.AppendUint16(append(b, 0x60, 0, 0, 0), uint16(size)), protocol, hopLimit)
		return append(append(b, src.AsSlice()...), dst.AsSlice()...)
	}
	start := len(b)
	b = be.AppendUint16(append(b, 0x45, 0), uint16(20+size))
	b = append(be.AppendUint16(b, uint16(rand.Uint32())), 0, 0, hopLimit, protocol, 0, 0)
	b = append(append(b, src.AsSlice()...), dst.AsSlice()...)
	be.PutUint16(b[start+10:], ^packet.Checksum(b[start:], 0))
	return b
}

// appendPorts appends a UDP header without its checksum. It also passes for the
// 8 bytes of TCP that an ICMP error quotes.
func appendPorts(b []byte, from, to netip.AddrPort, payload int) []byte {
	b = be.AppendUint16(be.AppendUint16(b, from.Port()), to.Port())
	return append(be.AppendUint16(b, uint16(udpHeaderLen+payload)), 0, 0)
}

// appendUDP appends an IP packet with one datagram. It is nil if none can hold payload.
func appendUDP(b []byte, from, to netip.AddrPort, payload []byte) []byte {
	size := udpHeaderLen + len(payload)
	if size > 0xffff || from.Addr().Is4() && 20+size > 0xffff {
		return nil
	}
	b = appendIP(b, from.Addr(), to.Addr(), packet.ProtoUDP, size)
	start := len(b)
	b = append(appendPorts(b, from, to, len(payload)), payload...)
	// Both addresses end the IP header, so that one pass covers them and the datagram.
	sum := ^packet.Checksum(b[start-from.Addr().BitLen()/4:], uint32(size)+packet.ProtoUDP)
	if sum == 0 {
		sum = 0xffff // RFC 768
	}
	be.PutUint16(b[start+6:], sum)
	return b
}

// fragment hands pkt, which has a bare IP header, to send in parts of at most mtu bytes.
func fragment(pkt []byte, mtu int, send func([]byte)) {
	if pkt[0]>>4 == 6 {
		fragment6(pkt, mtu, send)
		return
	}
	_ = packet.Fragment(pkt, mtu, func(b *packet.Buffer) { // it takes any header without DF
		send(b.Bytes())
		b.Release()
	})
}

// fragment6 follows RFC 8200 §4.5.
func fragment6(pkt []byte, mtu int, send func([]byte)) {
	const fragmentHeader, fragmentHeaderLen = 44, 8
	id, data := rand.Uint32(), pkt[ipv6HeaderLen:]
	step := (mtu - ipv6HeaderLen - fragmentHeaderLen) &^ 7
	out := append(make([]byte, 0, mtu), pkt[:ipv6HeaderLen]...)
	out[6] = fragmentHeader
	for offset := 0; offset < len(data); offset += step {
		part, word := data[offset:], uint16(offset)
		if len(part) > step {
			part, word = part[:step], word|1 // more follow
		}
		be.PutUint16(out[4:], uint16(fragmentHeaderLen+len(part)))
		send(append(be.AppendUint32(be.AppendUint16(append(out, pkt[6], 0), word), id), part...))
	}
}
