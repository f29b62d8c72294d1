package timestamp

import (
	"math"
	"time"
)

const (
	// CUBIC's (RFC 9438, sections 4.6 and 5).
	backOff   = 0.7
	cubicC    = 0.4
	maxBeyond = 8 * time.Second
	// Under noisyLoss of random loss, a single loss is a sign of congestion.
	noisyLoss = 0.005
	minTrial  = 1500 * time.Millisecond
	// flatTrials that find the same delay show a longer route, not a queue.
	flatTrials = 4
)

// rivalry is the state of competing. A sender that fills the queue until it
// loses packets would starve one that yields to delay, so the Controller plays
// by that sender's rules for as long as it is there.
type rivalry struct {
	window float64 // bytes
	// plateau is when CUBIC would be back at the window of the last loss.
	plateau time.Duration
	// A newcomer to a full queue slow-starts, until a loss or a queue of joinUntil.
	joinUntil time.Duration
	trialAt   time.Duration
	onTrial   bool
	busy      bool // the pace has been the limit since the last trial
	floor     time.Duration
	flat      int
}

func (c *Controller) startCompeting(now, queue time.Duration) {
	c.phase = competing
	c.rivalry = rivalry{window: c.before.rate * (c.baseRTT() + queue).Seconds(), plateau: now, trialAt: now + minTrial, floor: c.lowest}
	if c.before.phase == starting {
		c.joinUntil = 2 * queue
	}
	c.compete(now, queue, 0)
}

// compete grows the window as Reno does, or CUBIC past its plateau. Now and then a trial
// takes all its own packets out of the queue, to see whether any others are left.
func (c *Controller) compete(now, queue time.Duration, limited float64) {
	if queue < c.threshold()/2 {
		c.cruise(now)
		return
	}
	if c.onTrial {
		if c.delays.marks[0].sent >= c.drainUntil {
			c.endTrial(now, queue)
		}
		return
	}
	rtt := (c.baseRTT() + queue).Seconds()
	c.busy = c.busy || limited > 0
	beyond := min(max(now-c.plateau, 0), maxBeyond).Seconds()
	c.window += packetSize * min(limited, rtt) * max(1/rtt, 3*cubicC*beyond*beyond)
	if queue >= c.joinUntil {
		c.joinUntil = 0
	} else {
		c.window += c.window * min(limited/rtt, 1) / 2
	}
	c.capacity = c.window / rtt
	c.setRate(now, c.capacity)
	if now >= c.trialAt && c.busy {
		c.onTrial, c.busy = true, false
		c.slow(now, c.capacity/4, (queue+thresholdDelay)*4/3)
	}
}

func (c *Controller) endTrial(now, queue time.Duration) {
	if c.flat++; (c.lowest - c.floor).Abs() > thresholdDelay/2 {
		c.flat, c.floor = 0, c.lowest
	}
	c.onTrial, c.trialAt = false, now+max(minTrial, 16*queue)
	if c.flat == flatTrials {
		c.delays.base += c.lowest
		c.minRTT = c.baseRTT() + c.lowest
		c.cruise(now)
	}
}

func (c *Controller) competeLoss(now time.Duration, lost, alarm bool) {
	if alarm || (lost && c.losses.level() < noisyLoss) {
		c.plateau = now + seconds(math.Cbrt(c.window/packetSize*(1-backOff)/cubicC))
		c.window, c.cutAt, c.joinUntil = max(backOff*c.window, 4*packetSize), now, 0
	}
}
