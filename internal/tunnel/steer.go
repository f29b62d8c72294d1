package tunnel

import (
	"math"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/timestamp"
)

// The send queue holds queueTime at the present pace, within these numbers of packets.
const (
	minQueue  = 1024
	maxQueue  = 4096
	queueTime = 250 * time.Millisecond
)

// A flow's turn lasts turnTime, so that on a fast link its packets arrive
// together and the receiver can join them.
const (
	turnTime   = 500 * time.Microsecond
	maxQuantum = 64 << 10
)

// CoDel's defaults suit a queue that everyone shares. Here a flow waits only
// behind itself, and CUBIC needs about a third of its round trip in the queue
// to keep the link busy after a drop.
const (
	minTarget   = 5 * time.Millisecond
	maxTarget   = 35 * time.Millisecond
	minInterval = 100 * time.Millisecond
	maxInterval = time.Second
)

// CUBIC takes many seconds to regain a window that it has given up. So when the
// rate falls, a flow may keep its window in its own queue, up to maxDipTarget,
// in case the fall is only a dip. The allowance halves each dipHalfLife.
const (
	maxDipTarget = 200 * time.Millisecond
	dipHalfLife  = 10 * time.Second
	ratePeriod   = 200 * time.Millisecond
)

// rates follows the rate at which packets leave, in bytes per second.
type rates struct {
	since        time.Duration
	bytes        uint64
	latest, peak float64
}

// fall returns how many times the present rate, which is at most any pace, the recent peak is.
func (r *rates) fall(now time.Duration, bytes uint64, pace float64) float64 {
	if elapsed := now - r.since; elapsed >= ratePeriod {
		r.latest = float64(bytes-r.bytes) / elapsed.Seconds()
		r.peak = max(r.latest, r.peak*math.Exp2(-elapsed.Seconds()/dipHalfLife.Seconds()))
		r.since, r.bytes = now, bytes
	}
	if pace > 0 {
		r.latest = min(r.latest, pace)
	}
	return min((r.peak+1)/(r.latest+1), 1000)
}

// measurable reports whether the peer gives delay samples, and QUIC lets us act on them.
func (t *Tunnel) measurable() bool {
	return t.datagrams != nil && t.datagrams.Steerable() && (t.has(Feedback) || t.has(Ping|Timestamp))
}

// chooseController gives congestion control to the delay controller while it
// is fit for it, and otherwise to QUIC's Reno (RFC 9484, section 10).
func (t *Tunnel) chooseController(now time.Duration) {
	s := &t.sender
	s.pacing = t.measurable() && !t.settings.NoPacing && t.controller.Health(now) == timestamp.Steering
	pace := 0.0
	if s.pacing {
		pace = t.controller.Rate()
	}
	if pace != s.pace {
		s.pace = pace
		t.datagrams.SetPace(pace)
	}

	rtt := t.pinger.rtt + t.origins.rtt2.Value
	target := min(max(rtt/3, minTarget), maxTarget)
	fall := s.rates.fall(now, t.counts.txBytes, pace/8)
	t.queue.Limit = min(max(int(pace/8*queueTime.Seconds()/packet.MaxSize), minQueue), maxQueue)
	t.queue.Quantum = min(int(pace/8*turnTime.Seconds()), maxQuantum)
	t.queue.Target = min(target+time.Duration(float64(rtt+target)*(fall-1)), maxDipTarget)
	// A flow answers a drop only after its round trip, which includes its own queue.
	t.queue.Interval = min(max(2*(rtt+t.queue.Target-target), minInterval), maxInterval)
}
