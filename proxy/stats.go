package proxy

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
)

// Peers lists the tunnels, by user and then by age. It is never nil.
func (p *Proxy) Peers() []Peer {
	p.mu.Lock()
	defer p.mu.Unlock()
	peers := make([]Peer, 0, p.open)
	for s := range p.running {
		peers = append(peers, s.peer())
	}
	slices.SortStableFunc(peers, func(a, b Peer) int { return cmp.Compare(a.Name, b.Name) })
	return peers
}

func (s *session) peer() Peer {
	t := s.tunnel.Stats()
	peer := Peer{
		Name: s.name, Addresses: s.prefixes(), Advertised: append([]netip.Prefix{}, s.sites...),
		Remote: s.stream.RemoteAddr(), Transport: s.stream.Transport().String(), Since: s.since, Extensions: t.Extensions.Names(),
		RTT1: t.RTT1.Milliseconds(), RTT2: t.RTT2.Milliseconds(),
		OWDUp: t.DelayIn.Milliseconds(), OWDDown: t.DelayOut.Milliseconds(),
		QueueUp: t.QueueIn.Milliseconds(), QueueDown: t.QueueOut.Milliseconds(), Loss: t.LossFraction(),
		RetxLimit: t.RetxLimit, PeerRetxLimit: t.PeerRetxLimit, Retransmitted: t.Retransmitted, Repaired: t.Repaired,
		MTU: t.MTU, PMTUState: t.PMTUState, Controller: t.Controller, PacingMbit: t.PaceMbit(),
		TxBytes: t.TxBytes, RxBytes: t.RxBytes, Drops: s.drops.Snapshot(), Warnings: append([]string{}, t.Warnings...),
	}
	if s.refusal != "" {
		peer.Warnings = append(peer.Warnings, s.refusal)
	}
	return peer
}

// Stats returns totals.
func (p *Proxy) Stats() Stats {
	p.mu.Lock()
	defer p.mu.Unlock()
	stats := p.totals
	stats.Tunnels, stats.Refused, stats.Drops = p.open, maps.Clone(stats.Refused), maps.Clone(stats.Drops)
	addCounts(stats.Drops, p.drops.Snapshot())
	for s := range p.counted {
		s.addTo(&stats)
	}
	return stats
}

func (s *session) addTo(sum *Stats) {
	t := s.tunnel.Stats()
	sum.TxBytes += t.TxBytes
	sum.RxBytes += t.RxBytes
	sum.TxPackets += t.TxPackets
	sum.RxPackets += t.RxPackets
	sum.Retransmitted += t.Retransmitted
	sum.Repaired += t.Repaired
	addCounts(sum.Drops, s.drops.Snapshot())
}

func addCounts(sum, more map[string]uint64) {
	for name, n := range more {
		sum[name] += n
	}
}
