package proxy

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/tunnel"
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
		RTT1: milliseconds(t.RTT1), RTT2: milliseconds(t.RTT2),
		OWDUp: milliseconds(t.DelayIn), OWDDown: milliseconds(t.DelayOut),
		QueueUp: milliseconds(t.QueueIn), QueueDown: milliseconds(t.QueueOut),
		RetxLimit: t.RetxLimit, PeerRetxLimit: t.PeerRetxLimit, Retransmitted: t.Retransmitted, Repaired: t.Repaired,
		MTU: t.MTU, PMTUState: t.PMTUState, Controller: t.Controller,
		TxBytes: t.TxBytes, RxBytes: t.RxBytes, Drops: s.drops.Snapshot(), Warnings: append([]string{}, t.Warnings...),
	}
	if t.LossKnown {
		peer.Loss = new(t.Loss)
	}
	if t.Pace > 0 {
		peer.PacingMbit = new(t.Pace / 1e6)
	}
	if s.refusal != "" {
		peer.Warnings = append(peer.Warnings, s.refusal)
	}
	return peer
}

func milliseconds(e tunnel.Estimate) *float64 {
	if !e.Known {
		return nil
	}
	return new(float64(e.Value.Microseconds()) / float64(time.Millisecond/time.Microsecond))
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
