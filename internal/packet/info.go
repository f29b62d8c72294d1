// Package packet reads and rewrites IP packets without allocating.
//
// A function that takes a packet and its Info relies on Parse having accepted
// that packet.
package packet

import (
	"encoding/binary"
	"errors"
	"math/bits"
	"net/netip"
)

// IP protocol numbers.
const (
	ProtoICMP   = 1
	ProtoTCP    = 6
	ProtoUDP    = 17
	ProtoICMPv6 = 58

	protoHopByHop    = 0
	protoDCCP        = 33
	protoRouting     = 43
	protoFragment    = 44
	protoAuth        = 51
	protoDestOptions = 60
	protoSCTP        = 132
	protoUDPLite     = 136
)

const (
	ipv4HeaderLen = 20
	ipv6HeaderLen = 40

	// The parts of IPv4's flags and fragment offset word.
	flagDontFragment  = 0x4000
	flagMoreFragments = 0x2000
	fragmentOffset    = 0x1fff
)

var (
	errVersion   = errors.New("packet is neither IPv4 nor IPv6")
	errTruncated = errors.New("packet ends inside an IP header")
	errLength    = errors.New("packet's length differs from what its header says")
	errMapped    = errors.New("IPv6 packet has an IPv4-mapped address")
)

var be = binary.BigEndian

// Info is what a packet's headers say about where it goes.
type Info struct {
	Src, Dst         netip.Addr
	SrcPort, DstPort uint16 // zero if the protocol or this fragment has none
	Protocol         uint8  // the first upper-layer protocol, past IPv6 extension headers
	Fragment         bool   // any fragment, the first included
	LaterFragment    bool   // a fragment without the upper-layer header
	DontFragment     bool   // always set for IPv6, which routers never fragment
	Offset           int    // where the upper-layer header starts
}

// Parse fills info from pkt, which must be exactly one IP packet. It leaves
// checksums to the packet's receiver.
func Parse(pkt []byte, info *Info) error { return parse(pkt, info, true) }

// parse also takes the start of a packet, as ICMP quotes it, if whole is false.
func parse(pkt []byte, info *Info, whole bool) error {
	if len(pkt) < ipv4HeaderLen {
		return errTruncated
	}
	switch pkt[0] >> 4 {
	case 4:
		offset := int(pkt[0]&0x0f) * 4
		if offset < ipv4HeaderLen || offset > len(pkt) {
			return errTruncated
		}
		if whole && int(be.Uint16(pkt[2:])) != len(pkt) {
			return errLength
		}
		flags := be.Uint16(pkt[6:])
		info.Src = netip.AddrFrom4([4]byte(pkt[12:16]))
		info.Dst = netip.AddrFrom4([4]byte(pkt[16:20]))
		info.Protocol, info.Offset = pkt[9], offset
		info.Fragment = flags&(flagMoreFragments|fragmentOffset) != 0
		info.LaterFragment = flags&fragmentOffset != 0
		info.DontFragment = flags&flagDontFragment != 0
	case 6:
		if err := parseIPv6(pkt, info, whole); err != nil {
			return err
		}
	default:
		return errVersion
	}

	info.SrcPort, info.DstPort = 0, 0
	switch info.Protocol {
	case ProtoTCP, ProtoUDP, protoDCCP, protoSCTP, protoUDPLite:
		if ports := pkt[info.Offset:]; len(ports) >= 4 && !info.LaterFragment {
			info.SrcPort, info.DstPort = be.Uint16(ports), be.Uint16(ports[2:])
		}
	}
	return nil
}

func parseIPv6(pkt []byte, info *Info, whole bool) error {
	if len(pkt) < ipv6HeaderLen {
		return errTruncated
	}
	if whole && ipv6HeaderLen+int(be.Uint16(pkt[4:])) != len(pkt) {
		return errLength
	}
	info.Src = netip.AddrFrom16([16]byte(pkt[8:24]))
	info.Dst = netip.AddrFrom16([16]byte(pkt[24:40]))
	// These would match no IPv4 rule, yet a socket would take them for IPv4 (RFC 4942 §2.2).
	if info.Src.Is4In6() || info.Dst.Is4In6() {
		return errMapped
	}
	info.Fragment, info.LaterFragment, info.DontFragment = false, false, true

	// Scoping by protocol looks past the extension headers (RFC 9484 §4.8).
	next, offset := pkt[6], ipv6HeaderLen
	for isExtension(next) && !info.LaterFragment {
		header := pkt[offset:]
		if len(header) < 8 {
			return errTruncated
		}
		size := 8
		switch next {
		case protoFragment:
			word := be.Uint16(header[2:])
			info.LaterFragment = word>>3 != 0
			info.Fragment = info.Fragment || info.LaterFragment || word&1 != 0
		case protoAuth:
			size += int(header[1]) * 4
		default:
			size += int(header[1]) * 8
		}
		if size > len(header) {
			return errTruncated
		}
		next, offset = header[0], offset+size
	}
	info.Protocol, info.Offset = next, offset
	return nil
}

func isExtension(protocol uint8) bool {
	switch protocol {
	case protoHopByHop, protoRouting, protoFragment, protoAuth, protoDestOptions:
		return true
	}
	return false
}

// FlowHash identifies one direction of a flow. Fragments hash by their
// addresses alone, so that the parts of one packet stay in order. A secret
// seed keeps a sender from choosing which flows it collides with.
func (i *Info) FlowHash(seed uint64) uint64 {
	var transport uint64
	if !i.Fragment {
		transport = uint64(i.Protocol)<<32 | uint64(i.SrcPort)<<16 | uint64(i.DstPort)
	}
	src, dst := i.Src.As16(), i.Dst.As16()
	const odd1, odd2 = 0x9e3779b97f4a7c15, 0xd6e8feb86659fd93
	key := seed ^ odd1
	h := fold(be.Uint64(src[:8])^key, be.Uint64(src[8:])^seed^odd2)
	h = fold(be.Uint64(dst[:8])^key, be.Uint64(dst[8:])^h)
	return fold(fold(h^transport, odd1), odd2)
}

// fold mixes two words by adding up the halves of their product.
func fold(a, b uint64) uint64 {
	hi, lo := bits.Mul64(a, b)
	return hi ^ lo
}
