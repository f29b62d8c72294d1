package tunnel

import (
	"time"

	"github.com/tunnelctl/tunnelctl/timestamp"
)

// lowest is the minimum of the samples in this period and the one before.
type lowest struct {
	value, next time.Duration
	since       time.Duration
	known       bool
}

func (l *lowest) add(now, sample, period time.Duration) {
	switch {
	case !l.known:
		*l = lowest{sample, sample, now, true}
	case now-l.since >= period:
		*l = lowest{min(l.next, sample), sample, now, true}
	default:
		l.value, l.next = min(l.value, sample), min(l.next, sample)
	}
}

func (l *lowest) estimate() Estimate { return Estimate{l.value, l.known} }

const (
	basePeriod   = 15 * time.Second
	recentPeriod = 50 * time.Millisecond
)

// incomingDelay follows the delay of the peer's timestamped datagrams. It
// includes the offset between the clocks, so only its changes mean anything.
type incomingDelay struct {
	base, recent lowest
}

// read returns the timestamp that b starts with, and takes it as a sample.
func (d *incomingDelay) read(now, ntp time.Duration, f timestamp.Format, b []byte) time.Duration {
	// Near the last one, so that no offset puts a sample on the wrong side of a wrap.
	sent := f.Read(b, ntp+now-d.recent.next)
	d.base.add(now, ntp+now-sent, basePeriod)
	d.recent.add(now, ntp+now-sent, recentPeriod)
	return sent
}

func (d *incomingDelay) queue() Estimate {
	return Estimate{max(d.recent.value-d.base.value, 0), d.recent.known}
}
