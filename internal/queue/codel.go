package queue

import (
	"math"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

// A flow has answered a signal once its backlog is down by one part in answered.
const answered = 8

// codel is one flow's state for RFC 8289.
type codel struct {
	standingAt time.Duration // when a delay above the target counts as standing; 0 if below it
	nextSignal time.Duration
	peak       int // of the flow's bytes, since a signal was last due
	count      int32
	lastCount  int32
	signalling bool
}

// dequeue returns a flow's next packet, after the drops or the mark that are due.
func (q *Queue) dequeue(now time.Duration, f *flow) *packet.Buffer {
	for {
		b := q.take(f)
		if b == nil || q.Plain || now-b.Queued < q.Target || f.bytes <= packet.MaxSize {
			f.standingAt, f.signalling = 0, false
			return b
		}
		if !f.due(now, q.Interval, f.bytes) || packet.MarkCE(b.Bytes()) {
			return b
		}
		q.discard(b, drop.CoDel)
	}
}

// due reports whether a packet that has waited too long is to carry a signal.
// Signals come at interval/sqrt(count), for as long as the delay stands. Unlike
// RFC 8289's, they pause while the backlog shrinks: the flow has answered, and
// each further signal would cost it another third of its window.
func (c *codel) due(now, interval time.Duration, backlog int) bool {
	switch c.peak = max(c.peak, backlog); {
	case c.standingAt == 0:
		c.standingAt = now + interval
		return false
	case now < c.standingAt, c.signalling && now < c.nextSignal:
		return false
	case c.signalling && backlog < c.peak-c.peak/answered:
		c.peak, c.nextSignal = backlog, now+interval/2
		return false
	case c.signalling:
		c.count++
	default:
		// A queue that was controlled a moment ago resumes at the rate that did it (section 5.5).
		if c.count -= c.lastCount; c.count < 1 || now-c.nextSignal >= 16*interval {
			c.count = 1
		}
		c.signalling, c.lastCount, c.nextSignal = true, c.count, now
	}
	c.peak = backlog
	c.nextSignal += time.Duration(float64(interval) / math.Sqrt(float64(c.count)))
	return true
}
