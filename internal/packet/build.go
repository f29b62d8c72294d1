package packet

import (
	"math/rand/v2"
	"net/netip"
)

const (
	udpHeaderLen = 8
	defaultTTL   = 64
)

// appendHeader appends an IP header for size bytes. IPv4's has id, and allows fragmenting.
func appendHeader(b []byte, src, dst netip.Addr, protocol uint8, id uint16, size int) []byte {
	if src.Is6() {
		s, d := src.As16(), dst.As16()
		b = append(be.AppendUint16(append(b, 0x60, 0, 0, 0), uint16(size)), protocol, defaultTTL)
		return append(append(b, s[:]...), d[:]...)
	}
	start, s, d := len(b), src.As4(), dst.As4()
	b = be.AppendUint16(append(b, 0x45, 0), uint16(ipv4HeaderLen+size))
	b = append(be.AppendUint16(b, id), 0, 0, defaultTTL, protocol, 0, 0)
	b = append(append(b, s[:]...), d[:]...)
	sealIPv4(b[start:])
	return b
}

// pseudoHeaderSum starts an upper layer's checksum from the two addresses that end header.
func pseudoHeaderSum(header []byte, src netip.Addr, protocol uint8, size int) uint32 {
	return uint32(Checksum(header[len(header)-src.BitLen()/4:], uint32(size)+uint32(protocol)))
}

// AppendHeaders appends an IP header and a UDP header without its checksum, for
// payload bytes to follow. With none, they pass for what an ICMP error quotes of TCP too.
func AppendHeaders(b []byte, from, to netip.AddrPort, protocol uint8, payload int) []byte {
	size := udpHeaderLen + payload
	b = appendHeader(b, from.Addr(), to.Addr(), protocol, uint16(rand.Uint32()), size)
	b = be.AppendUint16(be.AppendUint16(b, from.Port()), to.Port())
	return append(be.AppendUint16(b, uint16(size)), 0, 0)
}

// AppendUDP appends an IP packet with one datagram. It is nil if none can hold payload.
func AppendUDP(b []byte, from, to netip.AddrPort, payload []byte) []byte {
	size := udpHeaderLen + len(payload)
	if size > 0xffff || from.Addr().Is4() && ipv4HeaderLen+size > 0xffff {
		return nil
	}
	b = append(AppendHeaders(b, from, to, ProtoUDP, len(payload)), payload...)
	start := len(b) - size
	be.PutUint16(b[start+udpChecksumOffset:], uint16(pseudoHeaderSum(b[:start], from.Addr(), ProtoUDP, size)))
	FinishChecksum(b[start:], udpChecksumOffset)
	return b
}

// FragmentOwn hands a packet that this package has built to send, in parts of at
// most mtu bytes. Its source may do that to IPv6 too (RFC 8200 §4.5).
func FragmentOwn(pkt []byte, mtu int, send func([]byte)) {
	if pkt[0]>>4 == 4 {
		_ = Fragment(pkt, mtu, func(b *Buffer) { // it takes any header without DF
			send(b.Bytes())
			b.Release()
		})
		return
	}
	const fragmentHeaderLen = 8
	id, data := rand.Uint32(), pkt[ipv6HeaderLen:]
	step := (mtu - ipv6HeaderLen - fragmentHeaderLen) &^ 7
	out := append(make([]byte, 0, mtu), pkt[:ipv6HeaderLen]...)
	out[6] = protoFragment
	for offset := 0; offset < len(data); offset += step {
		part, word := data[offset:], uint16(offset)
		if len(part) > step {
			part, word = part[:step], word|1 // more follow
		}
		be.PutUint16(out[4:], uint16(fragmentHeaderLen+len(part)))
		send(append(be.AppendUint32(be.AppendUint16(append(out, pkt[6], 0), word), id), part...))
	}
}
