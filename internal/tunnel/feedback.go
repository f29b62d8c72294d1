package tunnel

import (
	"math"
	"slices"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/ring"
	"github.com/tunnelctl/tunnelctl/internal/wire"
	"github.com/tunnelctl/tunnelctl/timestamp"
)

const (
	// A report follows its first packet by a quarter of a round trip, within
	// these bounds. One of fewer than fewArrivals waits for lazyReport.
	minReportGap = 5 * time.Millisecond
	maxReportGap = 20 * time.Millisecond
	lazyReport   = 2 * time.Second
	fewArrivals  = 4
	maxArrivals  = maxReceiveTimes
	maxReport    = 1150 // bytes, which fit in QUIC's smallest packet

	// maxUnreported bounds the send times that wait for a report.
	maxUnreported = 1 << 15
)

// feedback is the report context of Tunnelctl-Feedback: the frames of
// draft-smith-quic-receive-ts and draft-huitema-quic-ts, in datagrams.
type feedback struct {
	// What we have yet to report.
	arrivals []wire.ReceiveTime // in order of arrival, and of number
	late     []uint64           // resent or overtaken, and so without a time
	inOrder  uint64             // numbers from here on are in order
	reportAt time.Duration
	ack      wire.Ack
	newestAt time.Duration

	// What the peer has yet to report.
	first      uint64
	unreported ring.Ring[timestamp.Sent]
	report     wire.Report
	oneWay     timestamp.OneWay
	oneWayAt   time.Duration
}

func (f *feedback) due() time.Duration {
	if len(f.arrivals)+len(f.late) == 0 {
		return never
	}
	return f.reportAt
}

func (t *Tunnel) noteArrival(now time.Duration, seq uint64, resent bool) {
	f := &t.feedback
	if resent || seq < f.inOrder {
		f.late = append(f.late, seq)
	} else {
		units := uint64(now/time.Microsecond) >> t.cfg.Terms.theirs.ReceiveTimestampsExponent
		f.arrivals, f.inOrder, f.newestAt = append(f.arrivals, wire.ReceiveTime{Seq: seq, Time: units}), seq+1, now
	}
	switch len(f.arrivals) + len(f.late) {
	case 1:
		f.reportAt = now + lazyReport
	case fewArrivals:
		f.reportAt = min(f.reportAt, f.reportAt-lazyReport+min(max(t.pinger.rtt/4, minReportGap), maxReportGap))
	case maxArrivals:
		t.report(now)
	}
}

// report tells the peer what has arrived since the last report.
func (t *Tunnel) report(now time.Duration) {
	f, theirs := &t.feedback, &t.cfg.Terms.theirs
	slices.Reverse(f.arrivals)
	slices.Sort(f.late)
	f.ack = wire.Ack{
		Delay:  uint64((now-f.newestAt)/time.Microsecond) >> ackDelayExponent,
		Ranges: appendRanges(f.ack.Ranges[:0], f.arrivals, f.late),
		Times:  f.arrivals[:min(uint64(len(f.arrivals)), theirs.MaxReceiveTimestamps)],
	}
	b := t.appendHeader(t.sender.scratch[:0], now, t.cfg.Terms.ours.Report, t.usualRoute())
	// With the Delay, a TIMESTAMP dates the largest packet. A resent one has no date worth giving.
	if theirs.Timestamps&wire.WantTimestamps != 0 && len(f.arrivals) > 0 && f.arrivals[0].Seq == f.ack.Ranges[0].Largest {
		b = wire.AppendTimestampFrame(b, uint64(now/time.Microsecond)>>ackDelayExponent)
	}
	t.sender.scratch = wire.AppendAckFrame(b, &f.ack, maxReport-len(b))
	t.sendVia(now, t.sender.scratch, t.usualRoute())
	f.arrivals, f.late = f.arrivals[:0], f.late[:0]
}

// appendRanges merges descending arrivals and ascending late numbers, all different.
func appendRanges(ranges []wire.AckRange, arrivals []wire.ReceiveTime, late []uint64) []wire.AckRange {
	for len(arrivals)+len(late) > 0 {
		var seq uint64
		if n := len(late); n == 0 || (len(arrivals) > 0 && arrivals[0].Seq > late[n-1]) {
			seq, arrivals = arrivals[0].Seq, arrivals[1:]
		} else {
			seq, late = late[n-1], late[:n-1]
		}
		if n := len(ranges); n > 0 && ranges[n-1].Smallest == seq+1 {
			ranges[n-1].Smallest = seq
		} else {
			ranges = append(ranges, wire.AckRange{Smallest: seq, Largest: seq})
		}
	}
	return ranges
}

// sent notes the first transmission of the next number.
func (f *feedback) sent(s timestamp.Sent) {
	if f.unreported.Len() == maxUnreported {
		f.unreported.Pop()
		f.first++
	}
	f.unreported.Push(s)
}

// lookup finds a packet that left on the present path and is not yet reported.
func (t *Tunnel) lookup(seq uint64) (s timestamp.Sent, ok bool) {
	f := &t.feedback
	if seq < f.first {
		return s, false
	}
	s = *f.unreported.At(int(seq - f.first))
	return s, s.At() >= t.sender.pathSince
}

func (t *Tunnel) receiveReport(now time.Duration, body []byte) {
	f, r, theirs := &t.feedback, &t.feedback.report, &t.cfg.Terms.theirs
	if r.Parse(body, maxReceiveTimes) != nil || (r.HasTimestamp && theirs.Timestamps&wire.SendTimestamps == 0) {
		t.cfg.Drops.Add(drop.Malformed, 1)
		return
	}
	if !r.HasAck {
		return
	}
	largest := r.Ack.Ranges[0].Largest
	if largest >= t.sender.nextSeq {
		t.controller.Doubt(now)
		return
	}
	for _, arrival := range slices.Backward(r.Ack.Times) {
		if s, ok := t.lookup(arrival.Seq); ok {
			t.controller.Arrived(now, s, fromUnits(arrival.Time, receiveTimesExponent))
		}
	}
	if s, ok := t.lookup(largest); ok && r.HasTimestamp {
		held := fromUnits(r.Ack.Delay, theirs.AckDelayExponent)
		received := fromUnits(r.Timestamp, theirs.AckDelayExponent) - held
		if f.oneWay.Add(now, s.At(), received, held) {
			f.oneWayAt = now
		}
	}
	for ; f.first <= largest; f.first++ {
		f.unreported.Pop()
	}
}

// fromUnits converts units of 2^exponent microseconds, without overflow.
func fromUnits(units uint64, exponent uint8) time.Duration {
	return time.Duration(min(units, math.MaxInt64/4000>>exponent)<<exponent) * time.Microsecond
}
