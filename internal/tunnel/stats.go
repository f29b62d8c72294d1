package tunnel

import (
	"fmt"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/timestamp"
)

type counts struct {
	txBytes, rxBytes        uint64
	txPackets, rxPackets    uint64
	retransmitted, repaired uint64
}

// Stats returns the current figures.
func (t *Tunnel) Stats() Stats {
	now := t.lock()
	defer t.mu.Unlock()
	s := Stats{
		Path: t.path, Extensions: t.cfg.Terms.Extensions, PMTUState: t.sizer.state(),
		RTT1: t.pinger.rtt1.estimate(), RTT2: t.origins.rtt2, QueueIn: t.receiver.delay.queue(),
		RetxLimit: t.limits.own, PeerRetxLimit: t.limits.told,
		Retransmitted: t.counts.retransmitted, Repaired: t.counts.repaired, Controller: "reno",
		TxBytes: t.counts.txBytes, RxBytes: t.counts.rxBytes, TxPackets: t.counts.txPackets, RxPackets: t.counts.rxPackets,
	}
	oneWay := &t.pinger.oneWay
	if t.feedback.oneWayAt > max(t.pinger.oneWayAt-activeFor, t.sender.pathSince) {
		oneWay = &t.feedback.oneWay
	}
	out, in, known := oneWay.Delays()
	s.DelayOut, s.DelayIn = Estimate{out, known}, Estimate{in, known}
	s.QueueOut.Value, s.QueueOut.Known = t.controller.Queue()
	s.Loss, s.LossKnown = t.controller.Loss()

	switch {
	case t.stream.Transport() != carrier.H3:
		s.Controller = "tcp"
	case t.sender.pacing:
		s.Controller, s.Pace = "delay", t.controller.Rate()
	case t.datagrams == nil:
		s.Warnings = append(s.Warnings, "the peer has no HTTP/3 datagrams, so packets go on the stream, where one loss delays them all")
	case !t.datagrams.Steerable():
		s.Warnings = append(s.Warnings, "this build cannot replace quic-go's Reno or its MTU search, so a lossy link is slower")
	case t.measurable() && !t.settings.NoPacing:
		s.Warnings = append(s.Warnings, healthWarning(t.controller.Health(now))...)
	}
	if t.sizer.noIPv6 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("IPv6 is off: it needs packets of %d bytes, and this path carries %d", minIPv6, t.sizer.datagramMTU))
	}
	return s
}

func healthWarning(h timestamp.Health) []string {
	switch h {
	case timestamp.Silent:
		return []string{"the peer's delay reports have stopped; using Reno until they return"}
	case timestamp.Implausible:
		return []string{"the peer's delay reports cannot be true; using Reno for now"}
	case timestamp.Tripped:
		return []string{"the path keeps losing a third of all packets; using Reno, and not resending, for now"}
	}
	return nil
}

// Milliseconds returns d in the unit of reports, to the microsecond.
func Milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

// Milliseconds returns the estimate for a report, or nil if there is none.
func (e Estimate) Milliseconds() *float64 { return figure(Milliseconds(e.Value), e.Known) }

// LossFraction returns Loss for a report, or nil if it is not known.
func (s Stats) LossFraction() *float64 { return figure(s.Loss, s.LossKnown) }

// PaceMbit returns Pace for a report, or nil if the tunnel does not pace.
func (s Stats) PaceMbit() *float64 { return figure(s.Pace/1e6, s.Pace > 0) }

func figure(value float64, known bool) *float64 {
	if !known {
		return nil
	}
	return &value
}
