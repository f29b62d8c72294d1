package timestamp

import "time"

const (
	// Loss is averaged over these numbers of packets.
	lossMemory   = 1000
	randomMemory = 3 * testPackets
	// testPackets are sent slowly to find out whether loss is the rate's doing.
	testPackets = 100
	// maxRandomLoss is the most that is ever put down to chance.
	maxRandomLoss = 0.25
	// Up to maxUncheckedLoss is put down to chance among packets that did not use the pace.
	maxUncheckedLoss = 0.06
	// Loss is excessive from lossMargin above the random level, and raises the
	// alarm once alarmLevel packets too many are gone.
	lossMargin = 0.015
	alarmLevel = 8
	// A fade is one event: up to shortRun losses in a row count for runWeight
	// each, after the first.
	shortRun  = 8
	runWeight = 0.25
)

// average is a mean that forgets, and that is exact until it has to.
type average struct{ value, weight float64 }

func (a *average) add(x, weight, memory float64) {
	a.weight = min(a.weight+weight, memory)
	a.value += (x - a.value) * weight / a.weight
}

// tally counts fates.
type tally struct{ lost, count float64 }

func (t *tally) add(lost bool) {
	if t.count++; lost {
		t.lost++
	}
}

func (t tally) fraction() float64 { return t.lost / t.count }

// lossFilter notices more loss than chance explains, by a cumulative sum
// (CUSUM) of the loss above the random level. That level comes from
// packets sent at less than the path has just delivered, or than the pace allows.
type lossFilter struct {
	all, random average
	excess      float64
	since       tally // excess was last zero
	run         int
}

func (f *lossFilter) level() float64 { return f.random.value }

func (f *lossFilter) observe(lost, light bool) {
	var x float64
	if lost {
		x = 1
	}
	f.all.add(x, 1, lossMemory)
	if light && f.level() < maxUncheckedLoss {
		f.random.add(x, 1, lossMemory)
	}
	f.random.value = min(f.random.value, f.all.value+lossMargin/2)
}

// alarm counts a packet towards the excess. At the alarm, it returns the
// fraction lost while the excess built up.
func (f *lossFilter) alarm(lost bool) (fraction float64, raised bool) {
	f.excess -= 1.25*f.level() + lossMargin
	switch f.run++; {
	case !lost:
		f.run = 0
	case f.run > 1 && f.run <= shortRun:
		f.excess += runWeight
	default:
		f.excess++
	}
	if f.since.add(lost); f.excess > 0 && f.excess < alarmLevel {
		return 0, false
	}
	fraction, raised = f.since.fraction(), f.excess > 0
	f.excess, f.since = 0, tally{}
	return fraction, raised
}

// The circuit breaker (RFC 8084) trips when breakerLoss of the packets are lost
// in each of breakerPeriods periods running, which slowing down has not cured.
const (
	breakerLoss    = 0.3
	breakerPeriod  = time.Second
	breakerPeriods = 5
	breakerPackets = 10 // the fewest by which a period is judged
	breakerRest    = 30 * time.Second
)

type breaker struct {
	tally
	start time.Duration
	bad   int
}

// trips counts a packet.
func (b *breaker) trips(now time.Duration, lost bool) bool {
	if b.add(lost); now-b.start < breakerPeriod || b.count < breakerPackets {
		return false
	}
	bad := 0
	if b.fraction() >= breakerLoss {
		bad = b.bad + 1
	}
	*b = breaker{start: now, bad: bad % breakerPeriods}
	return bad == breakerPeriods
}
