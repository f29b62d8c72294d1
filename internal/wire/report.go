package wire

import (
	"errors"
	"sort"

	"github.com/quic-go/quic-go/quicvarint"
)

// Frame types in a report datagram.
const (
	frameTimestamp = 0x2f5 // TIMESTAMP
	frameAck       = 0x22  // ACK_RECEIVE_TIMESTAMPS
)

// maxAckRanges bounds the ranges of one frame.
const maxAckRanges = 256

// A peer can cause these once per packet, so they are made only once.
var (
	errShortReport  = malformed("report", errTruncated)
	errUnknownFrame = malformed("report", errors.New("unknown frame type"))
	errSecondAck    = malformed("report", errors.New("more than one ACK_RECEIVE_TIMESTAMPS frame"))
	errManyRanges   = malformed("report", errors.New("too many ranges"))
	errManyTimes    = malformed("report", errors.New("more timestamps than were asked for"))
	errNegative     = malformed("report", errors.New("a packet number or time is negative"))
)

// AckRange is an inclusive range of received sequence numbers.
type AckRange struct{ Smallest, Largest uint64 }

// ReceiveTime says when a packet arrived, since the receiver's basis, in units
// of 2^receive_timestamps_exponent microseconds.
type ReceiveTime struct{ Seq, Time uint64 }

// Ack is an ACK_RECEIVE_TIMESTAMPS frame (receive timestamps draft §5).
type Ack struct {
	Delay  uint64        // in units of 2^ack_delay_exponent microseconds
	Ranges []AckRange    // descending, with a gap between neighbours
	Times  []ReceiveTime // Seq descends, from the largest acknowledged or below; Time never rises
}

// AppendTimestampFrame appends a TIMESTAMP frame (QUIC timestamps draft §2.3).
func AppendTimestampFrame(dst []byte, stamp uint64) []byte {
	return appendVarints(dst, frameTimestamp, stamp)
}

// AppendAckFrame appends a in at most room bytes. To fit, it leaves out the
// oldest times and then the oldest ranges; if no range fits, it appends nothing.
func AppendAckFrame(dst []byte, a *Ack, room int) []byte {
	ranges := a.Ranges[:min(len(a.Ranges), maxAckRanges)]
	if len(ranges) == 0 {
		return dst
	}
	start := len(dst)
	// encode reuses dst, so that trials which outgrow it allocate only once.
	encode := func(ranges []AckRange, times []ReceiveTime) (fits bool) {
		dst = appendReceiveTimes(appendAckRanges(dst[:start], a.Delay, ranges), ranges[0].Largest, times)
		return len(dst)-start <= room
	}
	if encode(ranges, a.Times) {
		return dst
	}
	ranges = ranges[:sort.Search(len(ranges), func(i int) bool { return !encode(ranges[:i+1], nil) })]
	if len(ranges) == 0 {
		return dst[:start]
	}
	encode(ranges, a.Times[:sort.Search(len(a.Times), func(i int) bool { return !encode(ranges, a.Times[:i+1]) })])
	return dst
}

// appendAckRanges appends the part that is shared with an ACK frame (RFC 9000 §19.3).
func appendAckRanges(dst []byte, delay uint64, ranges []AckRange) []byte {
	first := ranges[0]
	dst = appendVarints(dst, frameAck, first.Largest, delay, uint64(len(ranges)-1), first.Largest-first.Smallest)
	for i, r := range ranges[1:] {
		dst = appendVarints(dst, ranges[i].Smallest-r.Largest-2, r.Largest-r.Smallest)
	}
	return dst
}

func appendReceiveTimes(dst []byte, largest uint64, times []ReceiveTime) []byte {
	var runs uint64
	for i := 0; i < len(times); i += runLen(times[i:]) {
		runs++
	}
	dst = quicvarint.Append(dst, runs)
	for i := 0; i < len(times); {
		n := runLen(times[i:])
		dst = appendVarints(dst, largest-times[i].Seq, uint64(n))
		for end := i + n; i < end; i++ {
			delta := times[i].Time
			if i > 0 {
				delta = times[i-1].Time - delta
			}
			dst = quicvarint.Append(dst, delta)
		}
		largest = times[i-1].Seq - 2
	}
	return dst
}

// runLen counts the leading times whose packets are contiguous.
func runLen(times []ReceiveTime) int {
	n := 1
	for n < len(times) && times[n].Seq+1 == times[n-1].Seq {
		n++
	}
	return n
}

// Report holds the frames of one report datagram.
type Report struct {
	Timestamp    uint64 // in units of 2^ack_delay_exponent microseconds
	HasTimestamp bool
	Ack          Ack
	HasAck       bool
}

// Parse reads a report into r, reusing its slices. maxTimes is the
// max_receive_timestamps_per_ack that this end announced.
func (r *Report) Parse(payload []byte, maxTimes int) error {
	*r = Report{Ack: Ack{Ranges: r.Ack.Ranges[:0], Times: r.Ack.Times[:0]}}
	c := cursor{rest: payload}
	for c.more() {
		switch typ := c.varint(); {
		case typ == frameTimestamp:
			// Of several, the largest counts (QUIC timestamps draft §2.2).
			r.Timestamp, r.HasTimestamp = max(r.Timestamp, c.varint()), true
		case typ != frameAck:
			c.fail(errUnknownFrame)
		case r.HasAck:
			c.fail(errSecondAck)
		default:
			r.HasAck = true
			r.Ack.parseTimes(&c, r.Ack.parseRanges(&c), maxTimes)
		}
	}
	if errors.Is(c.err, errTruncated) {
		return errShortReport
	}
	return c.err
}

// below reads a difference and returns that much less than from.
func (c *cursor) below(from int64) int64 {
	v := from - int64(c.varint())
	if v < 0 {
		c.fail(errNegative)
		return 0
	}
	return v
}

func (a *Ack) parseRanges(c *cursor) (largestAcked int64) {
	largestAcked, a.Delay = int64(c.varint()), c.varint()
	more := c.count()
	if more >= maxAckRanges {
		c.fail(errManyRanges)
	}
	for largest := largestAcked; c.err == nil; more-- {
		smallest := c.below(largest)
		a.Ranges = append(a.Ranges, AckRange{Smallest: uint64(smallest), Largest: uint64(largest)})
		if more == 0 {
			break
		}
		largest = c.below(smallest - 2)
	}
	return largestAcked
}

func (a *Ack) parseTimes(c *cursor, largest int64, maxTimes int) {
	var time int64
	for runs := c.count(); runs > 0 && c.err == nil; runs-- {
		seq, n := c.below(largest), c.count()
		switch {
		case len(a.Times)+n > maxTimes:
			c.fail(errManyTimes)
		case int64(n) > seq+1:
			c.fail(errNegative)
		}
		for ; n > 0 && c.err == nil; n-- {
			if len(a.Times) == 0 {
				time = int64(c.varint())
			} else {
				time = c.below(time)
			}
			a.Times = append(a.Times, ReceiveTime{Seq: uint64(seq), Time: uint64(time)})
			seq--
		}
		largest = seq - 1
	}
}
