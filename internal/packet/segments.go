package packet

import "bytes"

const (
	tcpPush = 0x08
	// TCPChecksumOffset is where the checksum is in a TCP header.
	TCPChecksumOffset = 16
)

// DataHeaders returns the size of pkt's IP and TCP headers if it is a plain
// data segment, which may be joined to its neighbours, or else 0.
func DataHeaders(pkt []byte, info *Info) int {
	h, ok := TCP(pkt, info)
	if !ok || info.Offset != ipHeaderLen(info.Src) || h.PayloadLen == 0 || !onlyData(h.Flags) {
		return 0
	}
	return len(pkt) - h.PayloadLen
}

func onlyData(flags uint8) bool { return flags&^tcpPush == TCPAck }

// Continues reports whether next has the data that follows prev's, under
// headers that differ in nothing else. TCP starts at offset, and data at headers.
func Continues(prev, next []byte, offset, headers int) bool {
	if len(next) <= headers {
		return false
	}
	same := func(from, to int) bool { return bytes.Equal(prev[from:to], next[from:to]) }
	if offset == ipv4HeaderLen {
		// All but the length, the ID and the checksum.
		if !same(0, 2) || !same(6, 10) || !same(12, 20) || int(be.Uint16(next[2:])) != len(next) {
			return false
		}
	} else if !same(0, 4) || !same(6, 40) || offset+int(be.Uint16(next[4:])) != len(next) {
		return false
	}
	return be.Uint32(next[offset+4:]) == be.Uint32(prev[offset+4:])+uint32(len(prev)-headers) && onlyData(next[offset+13]) &&
		same(offset, offset+4) && // ports
		same(offset+8, offset+13) && // acknowledgement and header length
		same(offset+14, offset+16) && // window
		same(offset+tcpHeaderLen, headers) // options
}

// SetLength makes the IP header that pkt starts with say that it is size bytes long.
func SetLength(pkt []byte, size int) {
	if pkt[0]>>4 == 6 {
		be.PutUint16(pkt[4:], uint16(size-ipv6HeaderLen))
		return
	}
	be.PutUint16(pkt[2:], uint16(size))
	sealIPv4(pkt[:int(pkt[0]&0x0f)*4])
}

// PseudoHeader sums what TCP's checksum covers of pkt's IP header, for a
// segment of the given size (RFC 9293 §3.1).
func PseudoHeader(pkt []byte, size int) uint16 { return pseudoHeader(pkt, ProtoTCP, size) }

func pseudoHeader(pkt []byte, protocol uint8, size int) uint16 {
	addresses := pkt[12:20]
	if pkt[0]>>4 == 6 {
		addresses = pkt[8:40]
	}
	return Checksum(addresses, uint32(size)+uint32(protocol))
}
