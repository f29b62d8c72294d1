package timestamp

import "time"

const testShare = 0.9 // of what was delivered

// lossTest is the state of checking.
type lossTest struct {
	test      tally
	testPaced float64 // how many of those had to wait
	alarmLoss float64
	alarmRate float64 // what the path was carrying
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
		if s.paced {
			c.testPaced++
		}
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
	c.phase, c.lossTest, c.cutAt = checking, lossTest{alarmLoss: fraction}, now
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
	// A cut that held back few packets has not ended the loss, or shown that it could not.
	uncured, needless := fraction > level+lossMargin && fraction > c.alarmLoss/3, c.testPaced < testPackets/2
	if uncured && needless && c.carried() > 2*minRate {
		c.startTest(now, s, fraction)
		return
	}
	if c.alarmLoss < 0.5 { // or else the cut may not have been deep enough
		c.losses.random.add(fraction, testPackets, randomMemory)
	}
	if c.before.rate > 0 && (uncured || needless) {
		c.undo(now)
		return
	}
	// A few losses close together overstate the overload.
	c.capacity = max(c.capacity/(1-c.losses.level()), c.alarmRate)
	c.caution = min(c.caution+1, maxCaution)
	c.cruise(now)
}
