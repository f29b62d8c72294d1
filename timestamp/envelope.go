package timestamp

import "time"

const (
	// slice is the stretch of arrivals of which only the quickest packet counts.
	slice = 8 * time.Millisecond
	// A rate is measured between marks at least minSpan apart, and if
	// possible no more than maxSpan.
	minSpan = 12 * time.Millisecond
	maxSpan = 50 * time.Millisecond
	// driftDivisor lets the base delay rise by 200 ppm, more than clocks drift.
	driftDivisor = 5000
)

// A mark is one packet's journey.
type mark struct {
	sent, received time.Duration
	total          uint64 // bytes sent up to and including it
}

// delay includes the offset between the clocks.
func (m mark) delay() time.Duration { return m.received - m.sent }

// envelope follows the lower edge of the one-way delays. A link that delivers
// in batches, or a busy receiver, delays most packets; only a queue delays all.
type envelope struct {
	marks  [8]mark // the quickest packet of each past slice, the newest first
	count  int
	open   mark
	opened time.Duration
	begun  bool
	base   time.Duration // the delay with no queue

	lost     [128]Sent // the latest losses
	nextLost int
}

// add reports whether m has closed a slice.
func (e *envelope) add(m mark) (closed bool) {
	if !e.begun {
		*e = envelope{open: m, opened: m.received, begun: true, base: m.delay()}
		return false
	}
	e.base = min(e.base, m.delay())
	if m.received-e.opened < slice {
		if m.delay() <= e.open.delay() {
			e.open = m
		}
		return false
	}
	copy(e.marks[1:], e.marks[:])
	e.marks[0], e.count = e.open, min(e.count+1, len(e.marks))
	e.open, e.opened = m, m.received
	return true
}

// allowDrift raises the base by what the clocks may have drifted in the last slice.
func (e *envelope) allowDrift() {
	e.base = min(e.base+max(e.open.sent-e.marks[0].sent, 0)/driftDivisor, e.marks[0].delay(), e.open.delay())
}

// queue returns the standing delay. It takes two slices, since a batch may
// straddle the end of one.
func (e *envelope) queue() time.Duration {
	if e.count < 2 {
		return 0
	}
	return max(min(e.marks[0].delay(), e.marks[1].delay(), e.open.delay())-e.base, 0)
}

func (e *envelope) addLoss(s Sent) {
	e.lost[e.nextLost], e.nextLost = s, (e.nextLost+1)%len(e.lost)
}

// delivered returns the bytes that arrived after one mark, up to another.
func (e *envelope) delivered(from, to mark) float64 {
	bytes := float64(to.total) - float64(from.total)
	for i := range e.lost {
		if s := &e.lost[i]; s.total > from.total && s.total <= to.total {
			bytes -= float64(s.size)
		}
	}
	return bytes
}

// throughput returns how fast the path has lately delivered, in
// bytes per second, or 0. A pause only ever lowers a sample, so the highest counts.
func (e *envelope) throughput() (rate float64) {
	for _, older := range e.marks[1:max(e.count, 1)] {
		span := e.marks[0].received - older.received
		if span > maxSpan && rate > 0 {
			break
		}
		if span >= minSpan {
			rate = max(rate, e.delivered(older, e.marks[0])/span.Seconds())
		}
	}
	return rate
}
