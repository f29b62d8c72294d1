package timestamp

import (
	"math"
	"time"
)

const (
	briskDrain = 40 * time.Millisecond
	maxDrain   = 250 * time.Millisecond
	// maxStrikes drains that leave the queue standing show that it is not ours.
	maxStrikes = 3
	bestDecay  = 0.8
)

// drainage is the state of draining, and of a trial while competing.
type drainage struct {
	drainFrom, drainUntil time.Duration
	drainHope             time.Duration // the queue must end up below this
	drainedQueue          time.Duration
	drainedRate           float64       // the pace that built the queue
	slowed                bool          // the rate is a drain's
	lowest, lastLowest    time.Duration // the queue, in this drain and the one before
	strikes               int
	bitten                bool // a packet has had to wait for the drains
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
