package nft

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// A Rule is matches followed by an action, or a part of such a list.
type Rule []expr.Any

// Join makes one rule of its parts.
func Join(parts ...Rule) Rule { return slices.Concat(parts...) }

// Actions, and matches that have no parameter.
var (
	Accept     = Rule{&expr.Verdict{Kind: expr.VerdictAccept}}
	Drop       = Rule{&expr.Verdict{Kind: expr.VerdictDrop}}
	Masquerade = Rule{&expr.Masq{}}
	Prohibit   = Rule{&expr.Reject{Type: unix.NFT_REJECT_ICMPX_UNREACH, Code: unix.NFT_REJECT_ICMPX_ADMIN_PROHIBITED}}
	// ResetSYN refuses a TCP connection that is being opened, and passes over all else.
	ResetSYN = Join(Protocol(unix.IPPROTO_TCP), onlySYN, Rule{&expr.Reject{Type: unix.NFT_REJECT_TCP_RST}})
)

func equals(load expr.Any, value ...byte) Rule {
	return Rule{load, &expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: value}}
}

func meta(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: 1} }

func interfaceName(name string) []byte {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return padded
}

func word(v uint32) []byte { return binary.NativeEndian.AppendUint32(nil, v) }

// In matches the interface that a packet came by.
func In(name string) Rule { return equals(meta(expr.MetaKeyIIFNAME), interfaceName(name)...) }

// Out matches the interface that a packet leaves by.
func Out(name string) Rule { return equals(meta(expr.MetaKeyOIFNAME), interfaceName(name)...) }

// Between matches packets that come and leave by interfaces in a set.
func Between(set string) Rule {
	return Rule{
		meta(expr.MetaKeyIIF), &expr.Lookup{SourceRegister: 1, SetName: set},
		meta(expr.MetaKeyOIF), &expr.Lookup{SourceRegister: 1, SetName: set},
	}
}

// Marked matches a packet's mark.
func Marked(mark uint32) Rule { return equals(meta(expr.MetaKeyMARK), word(mark)...) }

// ForSocket matches packets, and ICMP errors, on their way to a socket with this mark.
func ForSocket(mark uint32) Rule {
	return equals(&expr.Socket{Key: expr.SocketKeyMark, Register: 1}, word(mark)...)
}

// SetMark marks a packet.
func SetMark(mark uint32) Rule {
	return Rule{
		&expr.Immediate{Register: 1, Data: word(mark)},
		&expr.Meta{Key: expr.MetaKeyMARK, Register: 1, SourceRegister: true},
	}
}

// Protocol matches the IP protocol, after any extension headers.
func Protocol(number byte) Rule { return equals(meta(expr.MetaKeyL4PROTO), number) }

// SourcePort matches a TCP or UDP port. It must follow Protocol.
func SourcePort(port uint16) Rule { return transport(0, byte(port>>8), byte(port)) }

// Port matches a TCP or UDP destination port. It must follow Protocol.
func Port(port uint16) Rule { return transport(2, byte(port>>8), byte(port)) }

// ICMPv6 matches one type of message.
func ICMPv6(kind byte) Rule { return Join(Protocol(unix.IPPROTO_ICMPV6), transport(0, kind)) }

func transport(offset uint32, value ...byte) Rule {
	return equals(payload(expr.PayloadBaseTransportHeader, offset, uint32(len(value))), value...)
}

func payload(base expr.PayloadBase, offset, size uint32) expr.Any {
	return &expr.Payload{DestRegister: 1, Base: base, Offset: offset, Len: size}
}

// An IPVersion is the layout of one family's header.
type IPVersion struct {
	suffix       string
	proto        byte
	source, size uint32 // the destination follows the source
}

// The two versions, and a list to range over.
var (
	IPv4     = IPVersion{"4", unix.NFPROTO_IPV4, 12, 4}
	IPv6     = IPVersion{"6", unix.NFPROTO_IPV6, 8, 16}
	Versions = []IPVersion{IPv4, IPv6}
)

func versionOf(addr netip.Addr) IPVersion {
	if addr.Is4() {
		return IPv4
	}
	return IPv6
}

// Only matches every packet of this version.
func (v IPVersion) Only() Rule { return equals(meta(expr.MetaKeyNFPROTO), v.proto) }

// From matches sources in a set of prefixes.
func (v IPVersion) From(set string) Rule { return v.lookup(v.source, set) }

// To matches destinations in a set of prefixes.
func (v IPVersion) To(set string) Rule { return v.lookup(v.source+v.size, set) }

func (v IPVersion) lookup(offset uint32, set string) Rule {
	return append(v.Only(),
		payload(expr.PayloadBaseNetworkHeader, offset, v.size),
		&expr.Lookup{SourceRegister: 1, SetName: set + v.suffix})
}

// onlySYN matches TCP segments with SYN and without ACK.
var onlySYN = Rule{
	payload(expr.PayloadBaseTransportHeader, 13, 1),
	&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 1, Mask: []byte{0x12}, Xor: []byte{0}},
	&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: []byte{0x02}},
}
