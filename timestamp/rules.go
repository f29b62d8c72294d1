package timestamp

import (
	"math"
	"time"
)

// The rate moves in a sawtooth just under and over the path's capacity:
//
//	starting -> draining <-> growing
//	               |  ^
//	               v  |
//	            competing
type phase uint8

const (
	starting  phase = iota // doubling each round trip
	growing                // probing above the known capacity, ever faster
	draining               // under the capacity, until the queue is gone
	competing              // keeping a window, as TCP does, in a queue that others fill
)

const (
	// A queue stands once it is thresholdDelay plus thresholdPackets long. The
	// second term makes the faster of two senders yield first.
	thresholdDelay   = 4 * time.Millisecond
	thresholdPackets = 4

	// A round is the time in which a change of rate shows.
	minRound     = 20 * time.Millisecond
	roundPackets = 8

	cruise    = 0.97 // of the capacity, where growth starts
	firstStep = 0.005
	maxStep   = 0.25 // per round
	fairStep  = 0.25 // packets per round, which evens out shares
	// maxCaution is how many times slower growth becomes where probing costs packets.
	maxCaution = 6

	maxDrain = 250 * time.Millisecond
	// maxStrikes drains that leave the queue standing show that it is not ours.
	maxStrikes = 3

	backOff = 0.7 // CUBIC's (RFC 9438, section 4.6)
	// Under noisyLoss of random loss, a single loss is a sign of congestion.
	noisyLoss = 0.003
	minTrial  = 1500 * time.Millisecond
	// flatTrials that find the same delay show a longer route, not a queue.
	flatTrials = 2
)

// rules is the state of the decisions about the rate.
type rules struct {
	phase    phase
	capacity float64       // the rate that the path was last seen to carry
	rounds   float64       // of growth so far
	caution  float64       // slows growth, after loss
	cutAt    time.Duration // losses from before this have been answered

	drainFrom, drainUntil time.Duration
	drainHope             time.Duration // the queue must end up below this
	slowed                bool          // the rate is a drain's
	strikes               int
	share                 float64 // the capacity before the drains

	window    float64 // bytes, while competing
	trialAt   time.Duration
	onTrial   bool
	busy      bool // the pace has been the limit since the last trial
	floor     time.Duration
	lastFloor time.Duration
	flat      int
}

func (c *Controller) threshold() time.Duration {
	return thresholdDelay + seconds(thresholdPackets*packetSize/max(c.rate, c.capacity))
}

func (c *Controller) round() float64 {
	return max(max(c.rtt, minRound).Seconds(), roundPackets*packetSize/c.rate)
}

// onDelay runs once for each slice of delay samples.
func (c *Controller) onDelay(now time.Duration) {
	c.endDrain(now)
	if c.phase != competing {
		c.delays.allowDrift()
	}
	queue, limited := c.delays.queue(), c.takeLimited()
	switch {
	case c.phase == competing:
		c.compete(now, queue, limited)
	case c.phase == draining:
		c.judgeDrain(now, queue)
	case queue > c.threshold():
		c.phase, c.drainFrom, c.strikes, c.caution = draining, now, 0, 0
		c.drain(now, queue)
		c.share = c.capacity
	default:
		c.grow(now, limited)
	}
}

// grow raises the rate for the time that it has been the limit.
func (c *Controller) grow(now time.Duration, limited float64) {
	rate := c.rate
	if c.phase == starting {
		rate *= math.Exp2(min(limited/max(c.rtt, slice).Seconds(), 1))
	} else {
		round := c.round()
		rounds := min(limited/round, 1) / (1 + c.caution)
		c.rounds += rounds
		if c.rate > 1.5*c.capacity {
			c.caution = 0 // whatever dropped packets there is gone
		}
		rate += rounds * (rate*min(firstStep*math.Exp2(min(c.rounds, 16)), maxStep) + fairStep*packetSize/round)
	}
	// Never run far ahead of what has been seen to arrive.
	c.setRate(now, max(c.rate, min(rate, 2.5*c.delays.throughput())))
}

// drain slows down for long enough to empty the queue, with what has joined it
// since the packet that measured it.
func (c *Controller) drain(now, queue time.Duration) {
	sending := max(c.rate, c.capacity)
	c.capacity = max(min(c.delays.throughput(), sending), sending/4, minRate)
	m := c.delays.marks[0]
	backlog := m.delay() - c.delays.base + seconds(float64(c.total-m.total)/c.capacity) - (now - m.sent)
	backlog = max(backlog, queue/2) + time.Duration(1+2*c.strikes)*thresholdDelay/4
	gain := min(max(1-backlog.Seconds()/(2*minRound).Seconds(), 0.3), 0.75)
	length := seconds(backlog.Seconds() / (1 - gain))
	if c.drainHope = 0; length > maxDrain {
		length = maxDrain
		c.drainHope = backlog - seconds((1-gain)*length.Seconds()/2)
	}
	c.slow(now, gain*c.capacity, length)
}

func (c *Controller) slow(now time.Duration, rate float64, length time.Duration) {
	c.slowed, c.drainUntil = true, now+length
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
	case queue < c.threshold()*3/4:
		c.cruise(now)
	case sent < c.drainFrom:
		// These packets left before we slowed down, so a lower rate is the path's doing.
		if c.delays.throughput() < 0.8*c.capacity {
			c.drain(now, queue)
			c.share = c.capacity
		}
	case sent >= c.drainUntil:
		if queue > c.drainHope {
			c.strikes++
		}
		if c.strikes < maxStrikes {
			c.drain(now, queue)
			return
		}
		c.phase, c.window = competing, c.share*(c.baseRTT()+queue).Seconds()
		c.trialAt, c.onTrial, c.lastFloor, c.flat = now+minTrial, false, queue, 0
		c.compete(now, queue, 0)
	}
}

func (c *Controller) cruise(now time.Duration) {
	c.phase, c.rounds, c.slowed, c.window = growing, 0, false, 0
	c.setRate(now, cruise*c.capacity)
}

// compete grows the window by a packet each round trip. Now and then it takes
// all its own packets out of the queue, to see whether anyone else's are left.
func (c *Controller) compete(now, queue time.Duration, limited float64) {
	if queue < c.threshold()/2 {
		c.cruise(now)
		return
	}
	rtt := (c.baseRTT() + queue).Seconds()
	if c.onTrial {
		if c.floor = min(c.floor, queue); c.delays.marks[0].sent >= c.drainUntil {
			c.endTrial(now, queue)
		}
		return
	}
	c.busy = c.busy || limited > 0
	c.window += packetSize * min(limited/rtt, 1)
	c.capacity = c.window / rtt
	c.setRate(now, c.capacity)
	if now >= c.trialAt && c.busy {
		c.onTrial, c.busy, c.floor = true, false, queue
		c.slow(now, c.capacity/4, (queue+thresholdDelay)*4/3)
	}
}

func (c *Controller) endTrial(now, queue time.Duration) {
	if c.flat++; (c.floor - c.lastFloor).Abs() > thresholdDelay/4 {
		c.flat = 0
	}
	c.onTrial, c.lastFloor, c.trialAt = false, c.floor, now+max(minTrial, 16*queue)
	if c.flat == flatTrials {
		c.delays.base += c.floor
		c.minRTT = c.baseRTT() + c.floor
		c.cruise(now)
	}
}

// onFate answers the loss that the rate has caused.
func (c *Controller) onFate(now time.Duration, s Sent, lost bool) {
	c.losses.observe(lost, s.calm && c.phase != competing && (c.phase != draining || c.strikes == 0))
	if s.at < c.cutAt {
		return
	}
	share, alarm := c.losses.alarm(lost)
	if c.phase == competing {
		c.losses.random.value = min(c.losses.random.value, c.losses.all.value)
		if alarm || (lost && c.losses.level() < noisyLoss) {
			c.window, c.cutAt = max(backOff*c.window, 4*packetSize), now
		}
		return
	}
	if !alarm {
		return
	}
	// A sender that did not use its pace is cut from what it did use.
	sending := float64(s.rate)
	capacity := min(sending, max(c.delays.throughput(), sending/2)) * max(share, 0.5)
	if c.cutAt = now; c.phase == draining {
		c.capacity = min(c.capacity, capacity)
		c.setRate(now, min(c.rate, cruise*c.capacity))
		return
	}
	c.capacity, c.caution = capacity, min(2*c.caution+1, maxCaution)
	c.cruise(now)
}
