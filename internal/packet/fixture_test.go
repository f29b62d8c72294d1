package packet

import (
	"net/netip"
	"testing"
)

var (
	src4, dst4 = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("198.51.100.2")
	src6, dst6 = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")
	families   = [][2]netip.Addr{{src4, dst4}, {src6, dst6}}
)

// plainSum is RFC 1071's sum, a byte at a time.
func plainSum(parts ...[]byte) uint16 {
	sum := 0
	for _, part := range parts {
		for i, b := range part {
			if sum += int(b) << (8 - i%2*8); sum > 0xffff {
				sum -= 0xffff
			}
		}
	}
	return uint16(sum)
}

func resealed(pkt []byte) []byte {
	be.PutUint16(pkt[10:], 0)
	be.PutUint16(pkt[10:], ^plainSum(pkt[:pkt[0]&15*4]))
	return pkt
}

// ip builds a packet. IPv4's may be fragmented, and takes options.
func ip(src, dst netip.Addr, protocol byte, payload []byte, options ...byte) []byte {
	if src.Is6() {
		b := append(be.AppendUint16([]byte{0x60, 0, 0, 0}, uint16(len(payload))), protocol, 64)
		return append(append(append(b, src.AsSlice()...), dst.AsSlice()...), payload...)
	}
	b := be.AppendUint16([]byte{0x45 + byte(len(options)/4), 0}, uint16(20+len(options)+len(payload)))
	b = append(append(append(b, 0x12, 0x34, 0, 0, 64, protocol, 0, 0), src.AsSlice()...), dst.AsSlice()...)
	return resealed(append(append(b, options...), payload...))
}

func withFlags(pkt []byte, word uint16) []byte {
	be.PutUint16(pkt[6:], word)
	return resealed(pkt)
}

// udp builds a datagram from port 1000 to port 2000.
func udp(size int) []byte {
	b := append(be.AppendUint16([]byte{0x03, 0xe8, 0x07, 0xd0}, uint16(8+size)), 0, 0)
	for i := range size {
		b = append(b, byte(i*7))
	}
	return b
}

// tcp builds a packet with sequence number 5, acknowledgement 6 and three bytes of data.
func tcp(src, dst netip.Addr, flags byte, options ...byte) []byte {
	segment := []byte{0x03, 0xe8, 0x07, 0xd0, 0, 0, 0, 5, 0, 0, 0, 6, byte(5+len(options)/4) << 4, flags, 1, 0, 0, 0, 0, 0}
	segment = append(append(segment, options...), "abc"...)
	be.PutUint16(segment[16:], ^upperSum(src, dst, ProtoTCP, segment))
	return ip(src, dst, ProtoTCP, segment)
}

// upperSum is 0xffff for a message whose checksum is right.
func upperSum(src, dst netip.Addr, protocol byte, message []byte) uint16 {
	if protocol == ProtoICMP {
		return plainSum(message)
	}
	return plainSum(src.AsSlice(), dst.AsSlice(), be.AppendUint16([]byte{0, protocol}, uint16(len(message))), message)
}

func parsed(t *testing.T, pkt []byte) *Info {
	t.Helper()
	info := new(Info)
	if err := Parse(pkt, info); err != nil {
		t.Fatalf("%v: %x", err, pkt)
	}
	return info
}

func headerIntact(pkt []byte) bool { return pkt[0]>>4 == 6 || plainSum(pkt[:pkt[0]&15*4]) == 0xffff }

func checkSums(t *testing.T, pkt []byte) {
	t.Helper()
	info := parsed(t, pkt)
	if !headerIntact(pkt) || upperSum(info.Src, info.Dst, info.Protocol, pkt[info.Offset:]) != 0xffff {
		t.Fatalf("a checksum is wrong in %x", pkt)
	}
}

func addSeeds(f *testing.F) {
	for _, a := range families {
		datagram := ip(a[0], a[1], ProtoUDP, udp(100))
		var info Info
		_ = Parse(datagram, &info)
		for _, pkt := range [][]byte{
			datagram, AppendTooBig(nil, datagram, &info, 1280), AppendEchoRequest(nil, a[0], a[1], 1, 2),
			tcp(a[0], a[1], TCPSyn, 1, 2, 4, 5, 180, 1, 8, 10, 0, 0, 0, 1, 0, 0, 0, 2),
		} {
			f.Add(pkt, uint16(68))
		}
	}
	f.Add(ip(src6, dst6, protoHopByHop, append([]byte{protoFragment, 0, 0, 0, 0, 0, 0, 0, ProtoUDP, 0, 0, 1, 0, 0, 0, 1}, udp(8)...)), uint16(1280))
	f.Add(ip(src4, dst4, ProtoUDP, udp(100), 7, 3, 4, 1), uint16(40))
}
