package proxy

import (
	"errors"
	"net/netip"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/lease"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/policy"
)

// This file is the packet path. It takes no lock, allocates nothing for a packet
// that it forwards, and runs on the goroutine that has the packets:
//
//	device -> forward -> Tunnel.Send
//	tunnel -> admit -> deliver -> device, or another tunnel

// allNodes is where a client sends the echo that tests the MTU (RFC 9484, section 7.2).
var allNodes = netip.IPv6LinkLocalAllNodes()

func (p *Proxy) owner(addr netip.Addr) *session {
	s, _ := p.owners.Load().Lookup(addr)
	return s
}

// forward hands each run of packets for one destination to its tunnel.
func (p *Proxy) forward(packets []*packet.Buffer) {
	for len(packets) > 0 {
		dst, n := packets[0].Info.Dst, 1
		for n < len(packets) && packets[n].Info.Dst == dst {
			n++
		}
		if s := p.owner(dst); s != nil {
			s.send(packets[:n])
		} else {
			// An ICMP error would end the connections of a client that is about to come back.
			p.drops.Add(drop.NoTunnel, n)
			for _, b := range packets[:n] {
				b.Release()
			}
		}
		packets = packets[n:]
	}
}

func (s *session) send(packets []*packet.Buffer) {
	if s.scope.limited() {
		kept := packets[:0]
		for _, b := range packets {
			if s.scope.receives(b) {
				kept = append(kept, b)
			} else {
				s.drops.Add(drop.Prohibited, 1)
				b.Release()
			}
		}
		packets = kept
	}
	s.tunnel.Send(packets)
}

// admit judges a packet from the client.
func (s *session) admit(pkt []byte, info *packet.Info) drop.Reason {
	p := s.proxy
	if p.owner(info.Src) != s { // BCP 38
		return drop.Source
	}
	if policy.SourceRouted(pkt, info) {
		return drop.Prohibited
	}
	if packet.IsICMP(info) {
		if _, _, reply, ok := packet.Echo(pkt, info); ok && !reply && info.Dst == allNodes {
			return drop.None
		}
		if packet.MayBeError(pkt, info) && !s.isOwnError(pkt, info) {
			return drop.Source
		}
	}
	r := p.rules.Load()
	switch {
	case !s.scope.covers(info.Dst, info):
		return drop.Prohibited
	case p.owner(info.Dst) == nil:
		return r.policy.Judge(info)
	case r.ClientToClient:
		return drop.None
	}
	return drop.Prohibited
}

// isOwnError reports whether an ICMP error is plainly about a packet to s. One
// about somebody else's could break that one's connection, and its receiver may
// read a quote that is fragmented or does not parse here.
func (s *session) isOwnError(pkt []byte, info *packet.Info) bool {
	var quoted packet.Info
	return !info.Fragment && packet.Quoted(pkt, info, &quoted) && s.proxy.owner(quoted.Dst) == s
}

// deliver writes packets to the device, but for the few that end in the proxy or at another client.
func (s *session) deliver(packets [][]byte) (err error) {
	p := s.proxy
	r, start := p.rules.Load(), 0
	for i, pkt := range packets {
		dst := destination(pkt)
		forPeer := r.ClientToClient && (p.owner(dst) != nil || !r.policy.Reaches(dst))
		if (forPeer || dst == r.relay || dst == allNodes) && s.divert(pkt, r) {
			err = errors.Join(err, p.write(packets[start:i]))
			start = i + 1
		}
	}
	if last := p.write(packets[start:]); last != nil {
		return last
	}
	return err
}

func (p *Proxy) write(packets [][]byte) error {
	if len(packets) == 0 {
		return nil
	}
	return p.device.Write(packets)
}

// destination reads a packet that is known to parse.
func destination(pkt []byte) netip.Addr {
	if pkt[0]>>4 == 4 {
		return netip.AddrFrom4([4]byte(pkt[16:]))
	}
	return netip.AddrFrom16([16]byte(pkt[24:]))
}

// divert deals with a packet that is not for the device, and reports whether it was one.
func (s *session) divert(pkt []byte, r *rules) bool {
	p := s.proxy
	var info packet.Info
	if packet.Parse(pkt, &info) != nil {
		return false
	}
	switch peer := p.owner(info.Dst); {
	case info.Dst == r.relay && policy.IsDNS(&info):
		if p.relay.Write([][]byte{pkt}) != nil {
			s.drops.Add(drop.Device, 1)
		}
	case info.Dst == allNodes:
		s.sendCopy(packet.AppendEchoReply(nil, pkt, &info, p.gateway(info.Src)), false)
	case peer == nil && r.policy.Judge(&info) == drop.None:
		return false
	case peer == nil: // it was admitted for a site that has gone since
		s.drops.Add(drop.NoTunnel, 1)
	case !peer.sendCopy(pkt, true):
		s.drops.Add(drop.NoRoute, 1)
		s.sendCopy(packet.AppendTimeExceeded(nil, pkt, &info, p.gateway(info.Src)), false)
	}
	return true
}

// sendCopy sends the client a packet that no kernel has routed. If it is
// forwarded, that counts as a hop, and false means that it had none left (RFC 9484, section 7.2).
func (s *session) sendCopy(pkt []byte, forwarded bool) bool {
	if pkt == nil {
		return true
	}
	b := packet.NewBuffer()
	b.Len = copy(b.Raw[packet.Headroom:], pkt)
	switch {
	case packet.Parse(b.Bytes(), &b.Info) != nil: // it was cut short
		s.drops.Add(drop.TooBig, 1)
		b.Release()
	case !forwarded:
		s.tunnel.Send([]*packet.Buffer{b})
	case packet.DecrementTTL(b.Bytes()):
		s.send([]*packet.Buffer{b})
	default:
		b.Release()
		return false
	}
	return true
}

// gateway returns an address of the proxy in addr's family, if it has one.
func (p *Proxy) gateway(addr netip.Addr) netip.Addr {
	for _, pool := range p.pools {
		if pool.Addr().Is4() == addr.Is4() {
			return lease.Gateway(pool)
		}
	}
	return netip.Addr{}
}
