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
	bestDecay  = 0.8

	trustedMean = 0.95
	briskDrain  = 40 * time.Millisecond
	maxDrain    = 250 * time.Millisecond
	// maxStrikes drains that leave the queue standing show that it is not ours.
	maxStrikes = 3

	testShare = 0.9 // of what was delivered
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

	drainFrom, drainUntil time.Duration
	drainHope             time.Duration // the queue must end up below this
	drainedQueue          time.Duration
	drainedRate           float64       // the pace that built the queue
	slowed                bool          // the rate is a drain's
	lowest, lastLowest    time.Duration // the queue, in this drain and the one before
	strikes               int
	bitten                bool // a packet has had to wait for the drains

	test      tally
	alarmLoss float64
	alarmRate float64 // what the path was carrying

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
		round := max(max(c.rtt, minRound).Seconds(), roundPackets*packetSize/rate)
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
		rate += rounds * (rate*step + fairStep*packetSize/round)
	}
	// Never run far ahead of what has been seen to arrive.
	c.setRate(now, max(c.rate, min(rate, maxLead*c.delays.throughput())))
}

// drain slows down for long enough to empty the queue, with what has joined it
// since the packet that measured it.
func (c *Controller) drain(now, queue time.Duration, carried float64) {
	sending := max(c.rate, c.capacity)
	c.capacity, c.drainedQueue = max(min(carried, sending), sending/4, minRate), queue
	m := c.delays.marks[0]
	backlog := m.delay() - c.delays.base + seconds(float64(c.total-m.total)/c.capacity) - (now - m.sent)
	backlog = min(max(backlog, queue/2), queue+2*(now-m.sent)) + time.Duration(1+2*c.strikes)*thresholdDelay/4
	gain := min(max(1-backlog.Seconds()/briskDrain.Seconds(), 0.3), 0.75)
	length := seconds(backlog.Seconds() / (1 - gain))
	if c.drainHope = 0; length > maxDrain {
		length = maxDrain
		c.drainHope = backlog - seconds((1-gain)*length.Seconds()/2)
	}
	c.slow(now, gain*c.capacity, length)
}

// carried returns the pace that would deliver what the path has lately delivered.
func (c *Controller) carried() float64 { return c.delays.throughput() / (1 - c.losses.level()) }

func (c *Controller) slow(now time.Duration, rate float64, length time.Duration) {
	c.slowed, c.drainUntil = true, now+length
	c.lowest, c.lastLowest = math.MaxInt64, c.lowest
	c.setRate(now, rate)
}

func (c *Controller) endDrain(now time.Duration) {
	if c.slowed && now >= c.drainUntil {
		c.slowed = false
		c.setRate(now, cruise*c.capacity)
	}
}

func (c *Controller) judgeDrain(now, queue time.Duration) {
	switch sent := c.delays.marks[0].sent; {
	case queue < c.jitter+c.threshold()*3/4 && c.cutAt < c.drainFrom && (!c.bitten || c.delays.open.sent < c.drainFrom):
		// It went by itself: the path had only paused.
		c.before.rate = c.drainedRate
		c.undo(now)
	case queue < c.threshold()/4:
		c.drained(now)
	case sent < c.drainFrom:
		// These packets left before we slowed down, so their rate is the path's doing.
		if rate := min(c.carried(), c.drainedRate); (rate < 0.8*c.capacity && queue > c.drainedQueue+thresholdDelay) || rate > 1.1*c.capacity {
			c.capacity, c.mean, c.best = max(c.capacity, rate), rate, min(c.best, 2*rate)
			c.drain(now, queue, rate)
			c.before.rate = c.capacity
		}
	case sent < c.drainUntil:
	case c.lowest < min(c.jitter+c.threshold()*3/4, max(maxJitter, c.threshold())):
		c.jitter = min(c.lowest, maxJitter)
		c.drained(now)
	case c.strikes > 0 && c.lowest < maxJitter && now >= c.overflowUntil && (c.lowest-c.lastLowest).Abs() < c.threshold()/2:
		c.jitter = c.lowest
		c.undo(now)
	default:
		if c.lowest > c.drainHope {
			c.strikes++
		}
		if c.strikes < maxStrikes {
			c.drain(now, queue, c.carried())
		} else {
			c.startCompeting(now, queue)
		}
	}
}

// drained resumes growth. A capacity far under the recent best may be a
// passing one, until a few more drains have borne it out.
func (c *Controller) drained(now time.Duration) {
	c.best = max(c.capacity, bestDecay*c.best)
	c.cruise(now)
}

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

// onFate answers the loss that the rate has caused.
func (c *Controller) onFate(now time.Duration, s Sent, lost bool) {
	c.losses.observe(lost, !s.paced && c.phase != competing && c.delays.queue() < c.threshold()/2)
	if lost {
		c.delays.addLoss(s)
		if c.losses.level() < noisyLoss && c.delays.queue() > c.threshold()/2 {
			c.jitter, c.overflowUntil = 0, now+minTrial
		}
	}
	if s.at < c.cutAt {
		return
	}
	if c.phase == checking {
		if c.test.add(lost); c.test.count == testPackets || c.test.lost > maxRandomLoss*testPackets {
			c.judgeTest(now, s)
		}
		return
	}
	fraction, alarm := c.losses.alarm(lost)
	switch {
	case c.phase == competing:
		c.competeLoss(now, lost, alarm)
	case alarm && c.phase == draining:
		c.capacity, c.cutAt = min(c.capacity, c.delivered(s, fraction)/(1-c.losses.level())), now
		c.setRate(now, min(c.rate, cruise*c.capacity))
	case alarm:
		c.before.phase, c.before.rate = c.phase, float64(s.rate)
		c.startTest(now, s, fraction)
	}
}

// delivered estimates what got through when a fraction was lost around s. A
// sender that did not use its pace is judged by what it did use.
func (c *Controller) delivered(s Sent, fraction float64) float64 {
	sending := float64(s.rate)
	if !s.paced {
		sending = min(sending, max(c.carried(), sending/2))
	}
	return sending * max(1-fraction, 0.5)
}

func (c *Controller) startTest(now time.Duration, s Sent, fraction float64) {
	c.phase, c.test, c.alarmLoss, c.cutAt = checking, tally{}, fraction, now
	c.capacity, c.alarmRate = c.delivered(s, fraction), min(c.carried(), testShare*float64(s.rate))
	c.setRate(now, testShare*c.capacity)
}

// judgeTest takes the loss that slowing down has not cured for random loss.
func (c *Controller) judgeTest(now time.Duration, s Sent) {
	fraction, level := c.test.fraction(), c.losses.level()
	if fraction > maxRandomLoss {
		c.before.rate = 0
		c.startTest(now, s, fraction)
		return
	}
	if c.alarmLoss < 0.5 { // or else the cut may not have been deep enough
		c.losses.random.add(fraction, testPackets, randomMemory)
	}
	if c.before.rate > 0 && fraction > level+lossMargin && fraction > c.alarmLoss/3 {
		c.undo(now)
		return
	}
	// A few losses close together overstate the overload.
	c.capacity = max(c.capacity/(1-c.losses.level()), c.alarmRate)
	c.caution = min(c.caution+1, maxCaution)
	c.cruise(now)
}
