package timestamp

import "time"

// phaseLife is how long an estimate of the clocks' offset is trusted. At 100 ppm
// it is then 3 ms off.
const phaseLife = 30 * time.Second

// OneWay splits round trips into the delay to the peer and the delay back, as
// draft-huitema-quic-ts does. The offset between the two clocks, its phase
// shift, comes from the shortest recent round trip, whose halves are taken to
// be equal. The zero value is ready.
type OneWay struct {
	phase, candidate phaseShift
	since            time.Duration
	out, in          time.Duration
	known            bool
}

type phaseShift struct{ shift, rtt time.Duration }

// Add takes a packet that left at sent and reached the peer at received on its
// clock, and whose answer, held there for the given time, has come now. It
// ignores, and returns false for, times that cannot be true.
func (o *OneWay) Add(now, sent, received, held time.Duration) bool {
	rtt := now - sent - held
	if held < 0 || rtt < 0 {
		return false
	}
	sample := phaseShift{received - sent - rtt/2, rtt}
	if rtt <= o.candidate.rtt {
		o.candidate = sample
	}
	if now-o.since >= phaseLife {
		o.phase, o.candidate, o.since = o.candidate, sample, now
	}
	// A negative delay either way means that a clock was set, or has drifted.
	if out := received - sent - o.phase.shift; !o.known || rtt <= o.phase.rtt || out < 0 || out > rtt {
		o.phase, o.candidate, o.since, o.known = sample, sample, now, true
	}
	o.out = received - sent - o.phase.shift
	o.in = rtt - o.out
	return true
}

// Delays returns the latest delays, if there are any.
func (o *OneWay) Delays() (out, in time.Duration, ok bool) { return o.out, o.in, o.known }
