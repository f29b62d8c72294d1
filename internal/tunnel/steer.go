package tunnel

import (
	"time"

	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/timestamp"
)

// The send queue holds queueTime at the present pace, within these numbers of packets.
const (
	minQueue  = 1024
	maxQueue  = 4096
	queueTime = 250 * time.Millisecond
)

// CoDel's defaults suit a queue that everyone shares. Here a flow waits only
// behind itself, and CUBIC needs about a third of its round trip in the queue
// to keep the link busy after a drop.
const (
	minTarget   = 5 * time.Millisecond
	maxTarget   = 35 * time.Millisecond
	minInterval = 100 * time.Millisecond
	maxInterval = time.Second
)

// measurable reports whether the peer gives delay samples, and QUIC lets us act on them.
func (t *Tunnel) measurable() bool {
	return t.datagrams != nil && t.datagrams.Steerable() && (t.has(Feedback) || t.has(Ping|Timestamp))
}

// chooseController gives congestion control to the delay controller while it
// is fit for it, and otherwise to QUIC's Reno (RFC 9484, section 10).
func (t *Tunnel) chooseController(now time.Duration) {
	s := &t.sender
	s.pacing = t.measurable() && !t.settings.NoPacing && t.controller.Health(now) == timestamp.Steering
	pace := 0.0
	if s.pacing {
		pace = t.controller.Rate()
	}
	if pace != s.pace {
		s.pace = pace
		t.datagrams.SetPace(pace)
	}

	rtt := t.pinger.rtt1.value + t.origins.rtt2.Value
	t.queue.Limit = min(max(int(pace/8*queueTime.Seconds()/packet.MaxSize), minQueue), maxQueue)
	t.queue.Target = min(max(rtt/3, minTarget), maxTarget)
	t.queue.Interval = min(max(2*rtt, minInterval), maxInterval)
}
