package netlab

import (
	"net/netip"
	"sync"
)

const (
	ipv4Header  = 20
	ipv6Header  = 40
	udpHeader   = 8
	protocolUDP = 17
)

// A Packet is a pooled copy of what a link carries.
type Packet struct {
	Data []byte // a whole IP packet, or in a Network the UDP payload

	size     int // on the wire
	udp      bool
	from, to netip.AddrPort // in a Network
}

var packets = sync.Pool{New: func() any { return new(Packet) }}

func newPacket(data []byte) *Packet {
	p := packets.Get().(*Packet)
	*p = Packet{Data: append(p.Data[:0], data...), size: len(data)}
	return p
}

// IPPacket copies an IPv4 or IPv6 packet.
func IPPacket(data []byte) *Packet {
	p := newPacket(data)
	switch {
	case len(data) >= ipv4Header && data[0]>>4 == 4:
		p.udp = data[9] == protocolUDP
	case len(data) >= ipv6Header:
		p.udp = data[6] == protocolUDP
	}
	return p
}

func datagram(payload []byte, from, to netip.AddrPort) *Packet {
	p := newPacket(payload)
	p.udp, p.from, p.to = true, from, to
	if to.Addr().Is4() {
		p.size += ipv4Header + udpHeader
	} else {
		p.size += ipv6Header + udpHeader
	}
	return p
}

// Release gives the packet back for reuse.
func (p *Packet) Release() { packets.Put(p) }
