package timestamp

import (
	"math"
	"time"
)

const (
	packetSize = 1500

	// Rates, in bytes per second.
	minRate        = 200e3 / 8
	maxRate        = 100e9 / 8
	minInitialRate = 1e6 / 8
	maxInitialRate = 100e6 / 8

	initialPackets = 32 // per round trip
	assumedRTT     = 100 * time.Millisecond

	// The window is a safety net, for the time until feedback has its effect.
	windowSlack = 40 * time.Millisecond
	minWindow   = 32 * packetSize

	// Feedback has stopped when silentPackets were delivered, over at least
	// silence, without a delay sample.
	silence       = time.Second
	silentPackets = 16
	// doubtLimit impossible samples, each within distrust of the last, put the
	// peer's reports out of use for that long. One may be a clock being set.
	doubtLimit = 3
	distrust   = 10 * time.Second
	// clockSlack allows for coarse timestamps.
	clockSlack = 10 * time.Millisecond
)

// Health says whether a Controller can do its job. Unless it is Steering, the
// caller must use another congestion control.
type Health uint8

// The states of health.
const (
	Steering    Health = iota
	Silent             // packets arrive, but no delay samples come back
	Implausible        // the peer reports times that cannot be true
	Tripped            // heavy loss has lasted, whatever the rate (RFC 8084)
)

// Sent is a Controller's note of one packet, to be given back with news of it.
type Sent struct {
	at    time.Duration
	total uint64
	rate  float32
	size  uint16
	paced bool
}

// At returns when the packet was sent.
func (s Sent) At() time.Duration { return s.at }

// Controller chooses a sending rate that fills a path without filling its
// queue, and paces packets at that rate.
//
// Like BBR, it measures how fast the path delivers, probes above that rate and
// drains what the probe has queued. Like Copa, it takes a standing delay as the
// signal to drain, and competes for the queue when draining does not empty it.
// The delay is one-way, so a queue on the return path does not slow it. Loss
// slows it only when there is more than at a rate known to fit.
type Controller struct {
	pacer
	delays envelope
	losses lossFilter
	rules

	minRTT, rtt time.Duration
	total       uint64
	inFlight    int
	meanSize    float64 // of the packets lately sent

	breaker      breaker
	trippedUntil time.Duration
	doubts       int
	doubtsUntil  time.Duration
	offsetAbove  time.Duration // the peer's clock is at least this far ahead, as of sampledAt
	sampledAt    time.Duration
	unsampled    int // packets delivered since the last delay sample
	sampleDue    time.Duration
	health       Health
}

// NewController returns a Controller for a new path. rtt and bitsPerSecond are
// first guesses, or 0; the rate starts between 1 and 100 Mbit/s whatever they say.
func NewController(rtt time.Duration, bitsPerSecond float64) *Controller {
	if rtt <= 0 {
		rtt = assumedRTT
	}
	c := &Controller{rtt: min(rtt, time.Second), minRTT: math.MaxInt64}
	rate := initialPackets * packetSize / c.rtt.Seconds()
	if bitsPerSecond > 0 {
		rate = min(max(bitsPerSecond/8, rate/2), 2*rate)
	}
	c.rate = min(max(rate, minInitialRate), maxInitialRate)
	c.tokens, c.losses.random.weight = quantumFloor, testPackets/2
	return c
}

// Rate returns the pace, in bits per second.
func (c *Controller) Rate() float64 { return 8 * c.rate }

// Queue returns the standing delay on the way to the peer, once it is known.
func (c *Controller) Queue() (delay time.Duration, ok bool) { return c.delays.queue(), c.delays.begun }

// Loss returns the fraction of the last thousand or so packets that were lost.
func (c *Controller) Loss() (fraction float64, ok bool) {
	return c.losses.all.value, c.losses.all.weight > 0
}

// Health returns the state of health.
func (c *Controller) Health(now time.Duration) Health {
	health := Steering
	switch {
	case now < c.trippedUntil:
		health = Tripped
	case c.doubts >= doubtLimit && now < c.doubtsUntil:
		health = Implausible
	case c.unsampled >= silentPackets && now >= c.sampleDue:
		health = Silent
	}
	if health == Steering && c.health != Steering {
		c.rules = rules{}
		c.setRate(now, min(c.rate, max(c.delays.throughput(), minInitialRate)))
	}
	c.health = health
	return health
}

// Next returns when a waiting packet may be sent: now, or later. If ok is
// false, it must wait for the fate of another.
func (c *Controller) Next(now time.Duration) (at time.Duration, ok bool) {
	c.endDrain(now)
	if c.inFlight > minWindow {
		// What is left of the round trip without our own queue includes the return path's.
		path := min(max(c.rtt-c.delays.queue(), c.baseRTT()), c.baseRTT()+time.Second)
		if float64(c.inFlight) > max(max(c.rate, c.capacity)*(2*path+windowSlack).Seconds(), 2*c.window) {
			return 0, false
		}
	}
	return c.next(now), true
}

// Spare reports whether the pace has room for an urgent packet, although Next
// holds the others back for a longer run.
func (c *Controller) Spare() bool { return c.tokens >= 0 }

// Idle tells the Controller that no packet waits. Time in which the pace was
// not the limit is no reason to raise it.
func (c *Controller) Idle() { c.backlogged = false }

// Send counts a packet of size bytes on the wire, whether or not it waited for
// Next. Each must come to Settle or Forget once.
func (c *Controller) Send(now time.Duration, size int) Sent {
	size = min(size, math.MaxUint16)
	c.spend(now, size)
	c.total += uint64(size)
	c.inFlight += size
	c.meanSize += (float64(size) - c.meanSize) / roundPackets
	return Sent{at: now, total: c.total, rate: float32(c.rate), size: uint16(size), paced: c.backlogged}
}

// Forget takes a packet out of flight and learns nothing from it, as suits an
// MTU probe, or one that shared its fate with another.
func (c *Controller) Forget(s Sent) {
	c.inFlight = max(c.inFlight-int(s.size), 0)
}

// Settle takes the fate of a packet.
func (c *Controller) Settle(now time.Duration, s Sent, lost bool) {
	c.Forget(s)
	if c.breaker.trips(now, lost) {
		c.trippedUntil = now + breakerRest
	}
	c.onFate(now, s, lost)
}

// Expect tells the Controller that a packet was delivered for which the peer
// owes a delay sample, or a share of one.
func (c *Controller) Expect(now time.Duration) {
	if c.unsampled++; c.unsampled == silentPackets {
		c.sampleDue = now + max(silence, 2*c.rtt)
	}
}

// RTT takes a round-trip sample.
func (c *Controller) RTT(rtt time.Duration) {
	if c.minRTT == math.MaxInt64 {
		c.rtt = rtt
	}
	c.minRTT = min(c.minRTT, rtt)
	c.rtt += (rtt - c.rtt) / 8
	c.setRTT(c.minRTT)
}

// Arrived takes the time on the peer's clock at which a packet reached it.
// Samples come in the order of sending; any share of the packets will do.
func (c *Controller) Arrived(now time.Duration, s Sent, received time.Duration) {
	m := mark{s.at, received, s.total}
	if c.delays.begun {
		if s.at < c.delays.open.sent {
			return
		}
		// A packet arrives after it was sent, and before it is reported. Both
		// bound the offset between the clocks, and the bounds must not cross.
		drift := (s.at - c.delays.open.sent) / driftDivisor
		if c.offsetAbove -= (now - c.sampledAt) / driftDivisor; m.delay() < c.offsetAbove-clockSlack || received-now > c.delays.base+drift+clockSlack {
			c.Doubt(now)
		}
	}
	if c.sampledAt = now; !c.delays.begun || received-now > c.offsetAbove {
		c.offsetAbove = received - now
	}
	c.unsampled = 0
	if c.delays.add(m) {
		c.onDelay(now)
	}
}

// Doubt tells the Controller that the peer has reported something impossible.
func (c *Controller) Doubt(now time.Duration) {
	if now >= c.doubtsUntil {
		c.doubts = 0
	}
	c.doubts, c.doubtsUntil = min(c.doubts+1, doubtLimit), now+distrust
	c.delays = envelope{}
}

func (c *Controller) baseRTT() time.Duration { return min(c.minRTT, c.rtt) }

func (c *Controller) setRate(now time.Duration, rate float64) {
	c.fill(now)
	c.rate = min(max(rate, minRate), maxRate)
}
