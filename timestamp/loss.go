package timestamp

import "time"

const (
	// lossMemory is the number of packets over which loss is averaged.
	lossMemory = 1000
	// lossPrior counts as that many packets delivered before the first.
	lossPrior = 30
	// maxRandomLoss is the most that is ever put down to chance.
	maxRandomLoss = 0.25
	// Loss is excessive from lossMargin above the random level, and raises the
	// alarm once alarmLevel packets too many are gone.
	lossMargin = 0.015
	alarmLevel = 8
	// runWeight is what a loss counts for straight after another: a fade is one event.
	runWeight = 0.25
)

// average is a mean that forgets, and that is exact until it has to.
type average struct{ value, weight float64 }

func (a *average) add(x, prior float64) {
	a.weight = min(a.weight+1, lossMemory)
	a.value += (x - a.value) / min(a.weight+prior, lossMemory)
}

// lossFilter tells random loss from the loss that the sender's rate causes.
//
// The random level is the loss among calm packets: those sent at a rate that
// the path is known to carry. A cumulative sum (CUSUM) of the loss above that
// level raises the alarm.
type lossFilter struct {
	all, random average
	excess      float64
	lost, count float64 // since excess was last zero
	lastLost    bool
}

func (f *lossFilter) level() float64 { return min(f.random.value, maxRandomLoss) }

// observe counts a packet towards the averages.
func (f *lossFilter) observe(lost, calm bool) {
	var x float64
	if lost {
		x = 1
	}
	if f.all.add(x, 0); calm {
		f.random.add(x, lossPrior)
	}
}

// alarm counts a packet towards the excess. At the alarm, it returns the share
// of the rate that would have caused no excess.
func (f *lossFilter) alarm(lost bool) (share float64, raised bool) {
	f.excess -= 1.25*f.level() + lossMargin
	switch {
	case lost && f.lastLost:
		f.excess += runWeight
	case lost:
		f.excess++
	}
	if f.lastLost = lost; lost {
		f.lost++
	}
	if f.count++; f.excess > 0 && f.excess < alarmLevel {
		return 0, false
	}
	share, raised = (1-f.lost/f.count)/(1-f.level()), f.excess > 0
	f.excess, f.lost, f.count = 0, 0, 0
	return min(share, 1), raised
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
	start       time.Duration
	lost, count float64
	bad         int
}

// trips counts a packet.
func (b *breaker) trips(now time.Duration, lost bool) bool {
	if b.count++; lost {
		b.lost++
	}
	if now-b.start < breakerPeriod || b.count < breakerPackets {
		return false
	}
	bad := 0
	if b.lost >= breakerLoss*b.count {
		bad = b.bad + 1
	}
	*b = breaker{start: now, bad: bad % breakerPeriods}
	return bad == breakerPeriods
}
