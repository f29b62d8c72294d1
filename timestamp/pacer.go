package timestamp

import "time"

const (
	// Timers fire a millisecond late at best, so packets leave in quanta. A
	// sender with a backlog may also make up for a wake-up that came later still.
	quantum      = 2 * time.Millisecond
	lateQuantum  = 4 * time.Millisecond
	quantumFloor = 3 * packetSize
	minRun       = 700 * time.Microsecond
	maxRun       = 64 << 10 // bytes, which is one GSO write
	// On a path as short as a LAN's, the limit is the processors, and large runs
	// spare them. As in Linux's TCP (tcp_tso_rtt_log), a run may be longer by
	// maxRun, halved for each nearRTT in the round trip; but by nearRun at most.
	nearRTT = 512 * time.Microsecond
	nearRun = 4 * time.Millisecond
)

// pacer is a token bucket that may go one packet into debt.
type pacer struct {
	rate       float64 // bytes per second
	tokens     float64
	near       float64 // bytes that a short path adds to a run
	filled     time.Duration
	dry        bool
	backlogged bool    // packets have had to wait, and some still do
	limited    float64 // seconds' worth sent while backlogged, since last taken
}

func (p *pacer) fill(now time.Duration) {
	if now == p.filled {
		return
	}
	burst := quantum
	if p.backlogged {
		burst = lateQuantum
	}
	p.tokens = min(p.tokens+p.rate*(now-p.filled).Seconds(), max(p.rate*burst.Seconds()+p.extra(), quantumFloor))
	p.filled = now
}

func (p *pacer) setRTT(lowest time.Duration) {
	p.near = float64(uint32(maxRun) >> max(lowest/nearRTT, 0))
}

func (p *pacer) extra() float64 { return min(p.near, p.rate*nearRun.Seconds()) }

// next returns when a waiting packet may leave.
func (p *pacer) next(now time.Duration) time.Duration {
	// A bucket that has run dry opens again for a run of packets, not for each one.
	need := 0.0
	if p.fill(now); p.dry || p.tokens < 0 {
		need = min(max(p.rate*minRun.Seconds()+p.extra()-packetSize, 0), maxRun)
	}
	if p.dry = p.tokens < need; !p.dry {
		return now
	}
	p.backlogged = true
	return now + seconds((need-p.tokens)/p.rate) + time.Microsecond
}

func (p *pacer) spend(now time.Duration, size int) {
	p.fill(now)
	// Packets that do not wait for the pacer must not run up a debt without end.
	if p.tokens = max(p.tokens-float64(size), -quantumFloor); p.backlogged {
		p.limited += float64(size) / p.rate
	}
}

// takeLimited returns for how many seconds the pace has been the limit since the last call.
func (p *pacer) takeLimited() (limited float64) {
	limited, p.limited = p.limited, 0
	return limited
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }
