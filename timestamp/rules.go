package timestamp

import (
	"math"
	"time"
)

// The rate moves in a sawtooth just under and over the path's capacity:
//
//	starting -> growing <-> draining -> competing
//	             ^   |                      |
//	             |   +-> checking           |
//	             +---------+----------------+
type phase uint8

const (
	starting  phase = iota // well ahead of what is delivered
	growing                // probing above the known capacity, ever faster
	draining               // under the capacity, until the queue is gone
	checking               // under the capacity, to see whether the loss stops
	competing              // keeping a window, as TCP does, in a queue that others fill
)

const (
	// A queue stands once it is thresholdDelay long, or up to twice that on a long
	// path, plus thresholdPackets. The second term makes the faster of two senders yield first.
	thresholdDelay   = 4 * time.Millisecond
	thresholdPackets = 3
	// maxJitter is the most delay that is put up with because draining does not
	// remove it.
	maxJitter = 12 * time.Millisecond
	// A sender that uses under lightShare of its pace is seldom the cause of a
	// queue. If it is, the queue soon grows past lightTolerance.
	lightShare     = 0.3
	lightTolerance = 25 * time.Millisecond

	// A round is the time in which a change of rate shows.
	minRound     = 50 * time.Millisecond
	roundPackets = 16

	maxLead   = 2.5  // times what is delivered
	cruise    = 0.98 // of the capacity, where growth starts
	firstStep = 0.004
	maxStep   = 0.4 // per round
	fairStep  = 0.3 // packets per round, which evens out shares
	// maxCaution is how many times slower growth becomes where probing costs packets.
	maxCaution = 3
	// Up to briskShare of the recent best, growth takes its largest step.
	briskShare = 0.95

	trustedMean = 0.95
)

// rules is the state of the decisions about the rate.
type rules struct {
	phase       phase
	capacity    float64       // the rate that the path was last seen to carry
	best        float64       // the highest that mean has been, over the last few drains
	mean        float64       // of the rate carried
	rounds      float64       // of growth so far
	caution     float64       // slows growth, after loss
	wantedUntil time.Duration // while starting, the pace has lately been the limit
	cutAt       time.Duration // losses from before this have been answered
	jitter      time.Duration // what the last drain left of the queue
	// Until overflowUntil, a delay is no jitter: it has come with loss.
	overflowUntil time.Duration
	// before is where to go back to, should a drain or a test prove needless.
	before struct {
		phase phase
		rate  float64
	}

	drainage
	lossTest
	rivalry
}

func (c *Controller) threshold() time.Duration {
	rate := max(c.rate, c.capacity)
	if c.phase == draining || c.phase == competing {
		rate = max(rate, c.before.rate)
	}
	return thresholdDelay + min(c.baseRTT()/16, thresholdDelay) + seconds(thresholdPackets*packetSize/rate)
}

// onDelay runs once for each slice of delay samples.
func (c *Controller) onDelay(now time.Duration) {
	c.endDrain(now)
	if c.phase != competing {
		c.delays.allowDrift()
	}
	queue, limited, carried := c.delays.queue(), c.takeLimited(), c.carried()
	c.mean += (min(carried, max(c.rate, c.capacity)) - c.mean) / 8
	if c.phase == starting || c.phase == growing {
		c.best = max(c.best, c.mean)
	}
	c.jitter, c.lowest = min(c.jitter, queue), min(c.lowest, queue)
	switch {
	case c.phase == competing:
		c.compete(now, queue, limited)
	case c.phase == draining:
		c.bitten = c.bitten || limited > 0
		c.judgeDrain(now, queue)
	case queue > c.jitter+c.threshold() && (queue > lightTolerance || carried > lightShare*c.rate):
		c.before.phase, c.drainedRate = c.phase, c.rate
		c.phase, c.drainFrom, c.strikes, c.bitten = draining, now, 0, limited > 0
		if now < c.overflowUntil {
			c.caution = min(c.caution+1, maxCaution)
		} else {
			c.caution /= 2
		}
		// One slow sample may be a pause. If it is not, the queue will go on growing.
		c.drain(now, queue, max(carried, trustedMean*c.mean))
		c.before.rate = c.capacity
	case c.phase != checking:
		c.grow(now, queue, limited)
	}
}

// grow raises the rate for the time that it has been the limit.
func (c *Controller) grow(now, queue time.Duration, limited float64) {
	rate := c.rate
	if c.phase == starting {
		// Staying ahead of an inner flow's slow start keeps HyStart from ending it early.
		if limited > 0 {
			c.wantedUntil = now + c.rtt + 2*minSpan
		}
		if now < c.wantedUntil {
			rate = maxRate
		}
	} else {
		round := max(max(c.rtt, minRound).Seconds(), roundPackets*c.meanSize/rate)
		rounds := min(limited/round, 1) / (1 + c.caution)
		// A queue that has begun to build needs no more than a nudge.
		step := 2 * firstStep
		if queue < c.jitter+c.threshold()/3 {
			c.rounds += rounds
			step = min(firstStep*math.Exp2(min(c.rounds, 16)), maxStep)
		}
		if rate > 1.5*c.capacity {
			c.caution = 0 // whatever dropped packets there is gone
		}
		if rate < briskShare*c.best && c.caution == 0 && queue < c.jitter+c.threshold()/2 {
			rate = min(rate*(1+maxStep*min(limited/max(c.rtt, 2*slice).Seconds(), 1)), briskShare*c.best)
		}
		rate += rounds * (rate*step + fairStep*c.meanSize/round)
	}
	// Never run far ahead of what has been seen to arrive.
	c.setRate(now, max(c.rate, min(rate, maxLead*c.delays.throughput())))
}

// carried returns the pace that would deliver what the path has lately delivered.
func (c *Controller) carried() float64 { return c.delays.throughput() / (1 - c.losses.level()) }

func (c *Controller) cruise(now time.Duration) {
	c.phase, c.rounds, c.slowed, c.rivalry = growing, 0, false, rivalry{}
	c.setRate(now, cruise*c.capacity)
}

// undo takes up the growth that a false alarm has interrupted.
func (c *Controller) undo(now time.Duration) {
	c.phase, c.slowed, c.capacity = growing, false, c.before.rate
	if c.before.phase == starting {
		c.phase = starting
	}
	c.setRate(now, c.capacity)
}
