package packet

const udpChecksumOffset = 6

// Splitter cuts a large TCP segment or UDP datagram into the packets that it
// stands for, as a network card's segmentation offload does.
type Splitter struct {
	headers, rest []byte
	offset        int // of TCP or UDP
	protocol      uint8
	size, count   int
}

// Load starts on whole, which must stay as it is while any part is pending.
// The protocol's header is at offset, and each part has size bytes of payload,
// or fewer if it is the last. It returns false if whole is no such packet.
func (s *Splitter) Load(whole []byte, protocol uint8, offset, size int) bool {
	*s = Splitter{}
	if len(whole) < offset+udpHeaderLen || size == 0 || !headerEndsAt(whole, offset) {
		return false
	}
	end := offset + udpHeaderLen
	if protocol == ProtoTCP {
		end = offset + len(tcpHeader(whole, &Info{Protocol: ProtoTCP, Offset: offset}))
	}
	if end == offset || end == len(whole) {
		return false
	}
	*s = Splitter{headers: whole[:end], rest: whole[end:], offset: offset, protocol: protocol, size: size}
	return true
}

func headerEndsAt(pkt []byte, offset int) bool {
	if pkt[0]>>4 == 6 {
		return offset >= ipv6HeaderLen
	}
	return pkt[0]>>4 == 4 && offset >= ipv4HeaderLen && offset == int(pkt[0]&0x0f)*4
}

// Pending reports whether a part is left.
func (s *Splitter) Pending() bool { return len(s.rest) > 0 }

// Next writes a part to out and returns its size, or 0 if it does not fit.
func (s *Splitter) Next(out []byte) int {
	payload, index := s.rest[:min(s.size, len(s.rest))], s.count
	s.rest, s.count = s.rest[len(payload):], index+1
	if len(s.headers)+len(payload) > len(out) {
		return 0
	}
	out = append(append(out[:0], s.headers...), payload...)
	if out[0]>>4 == 4 {
		be.PutUint16(out[4:], be.Uint16(out[4:])+uint16(index))
	}
	if s.protocol == ProtoTCP {
		SealSegment(out, s.offset, index*s.size, !s.Pending())
		return len(out)
	}
	SetLength(out, len(out))
	datagram := out[s.offset:]
	be.PutUint16(datagram[4:], uint16(len(datagram)))
	be.PutUint16(datagram[udpChecksumOffset:], pseudoHeader(out, ProtoUDP, len(datagram)))
	FinishChecksum(datagram, udpChecksumOffset)
	return len(out)
}

// SealSegment completes a packet that has the headers of a large TCP segment,
// with TCP's at offset, and a part of its data that starts skipped bytes in.
func SealSegment(pkt []byte, offset, skipped int, last bool) {
	SetLength(pkt, len(pkt))
	segment := pkt[offset:]
	be.PutUint32(segment[4:], be.Uint32(segment[4:])+uint32(skipped))
	if !last {
		segment[13] &^= TCPFin | tcpPush
	}
	be.PutUint16(segment[TCPChecksumOffset:], PseudoHeader(pkt, len(segment)))
	FinishChecksum(segment, TCPChecksumOffset)
}

// FinishChecksum completes the checksum at message[at:], which so far is the
// sum of the pseudo-header. In UDP's place, 0 would mean none (RFC 768).
func FinishChecksum(message []byte, at int) {
	sum := ^Checksum(message, 0)
	if sum == 0 && at == udpChecksumOffset {
		sum = 0xffff
	}
	be.PutUint16(message[at:], sum)
}
