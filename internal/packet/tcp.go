package packet

// TCP flags.
const (
	TCPFin = 0x01
	TCPSyn = 0x02
	TCPRst = 0x04
	TCPAck = 0x10
)

const (
	tcpHeaderLen     = 20
	optionMSS        = 2
	optionTimestamps = 8
)

// TCPHeader is what it takes to time a TCP connection from outside.
type TCPHeader struct {
	Seq, Ack      uint32
	TSVal, TSEcr  uint32
	PayloadLen    int
	Flags         uint8
	HasTimestamps bool
}

// tcpHeader returns pkt's TCP header with its options, or nil.
func tcpHeader(pkt []byte, info *Info) []byte {
	if info.Protocol != ProtoTCP || info.LaterFragment || len(pkt) < info.Offset+tcpHeaderLen {
		return nil
	}
	segment := pkt[info.Offset:]
	size := int(segment[12]>>4) * 4
	if size < tcpHeaderLen || size > len(segment) {
		return nil
	}
	return segment[:size]
}

// TCP reads pkt's TCP header. It returns false unless pkt is a whole segment.
func TCP(pkt []byte, info *Info) (h TCPHeader, ok bool) {
	header := tcpHeader(pkt, info)
	if header == nil || info.Fragment {
		return h, false
	}
	h.Seq, h.Ack, h.Flags = be.Uint32(header[4:]), be.Uint32(header[8:]), header[13]
	h.PayloadLen = len(pkt) - info.Offset - len(header)
	for option, rest := nextOption(header[tcpHeaderLen:]); option != nil; option, rest = nextOption(rest) {
		if option[0] == optionTimestamps && len(option) == 10 {
			h.TSVal, h.TSEcr, h.HasTimestamps = be.Uint32(option[2:]), be.Uint32(option[6:]), true
			break
		}
	}
	return h, true
}

// ClampMSS lowers the segment size that a TCP SYN announces, so that the other
// side's packets fit in mtu bytes. It leaves any other packet alone.
func ClampMSS(pkt []byte, info *Info, mtu int) {
	header := tcpHeader(pkt, info)
	if header == nil || header[13]&TCPSyn == 0 {
		return
	}
	// The MSS takes no account of options (RFC 9293 §3.7.1).
	limit := mtu - ipHeaderLen(info.Src) - tcpHeaderLen
	for option, rest := nextOption(header[tcpHeaderLen:]); option != nil; option, rest = nextOption(rest) {
		if option[0] != optionMSS || len(option) != 4 || limit <= 0 || int(be.Uint16(option[2:])) <= limit {
			continue
		}
		at, sum := len(header)-len(rest)-2, header[16:]
		if at%2 == 0 {
			rewriteWord(header[at:], uint16(limit), sum)
			continue
		}
		// The value straddles two of the checksum's words.
		rewriteWord(header[at-1:], uint16(header[at-1])<<8|uint16(limit>>8), sum)
		rewriteWord(header[at+1:], uint16(limit)<<8|uint16(header[at+2]), sum)
	}
}
