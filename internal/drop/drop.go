// Package drop names the reasons for which a packet is discarded, and counts them.
package drop

import "sync/atomic"

// Reason says why a packet was discarded. The names appear in status and metrics.
type Reason uint8

// The reasons.
const (
	None           Reason = iota // not dropped
	Malformed                    // not a valid IP packet or datagram
	Source                       // the sender may not use that source address
	NoRoute                      // no route or tunnel leads to the destination
	Prohibited                   // policy forbids the destination or protocol
	TooBig                       // larger than the tunnel's MTU
	QueueFull                    // the send queue was at its bound
	CoDel                        // dropped to tell its sender to slow down
	Lost                         // lost on the path, with no resend left
	Duplicate                    // a second copy of a delivered packet
	UnknownContext               // a context ID that is not open
	ReceiveFull                  // arrived faster than it could be delivered
	RateLimited                  // a PING past the reply rate
	NoTunnel                     // the tunnel was closed or reconnecting
	Device                       // the device refused it
	reasons
)

var names = [reasons]string{
	"none", "malformed", "source", "no_route", "prohibited", "too_big", "queue_full", "codel", "lost",
	"duplicate", "unknown_context", "receive_full", "rate_limited", "no_tunnel", "device",
}

func (r Reason) String() string { return names[r] }

// Counters counts drops by reason. It is safe for concurrent use.
type Counters struct {
	counts [reasons]atomic.Uint64
}

// Add counts n packets dropped for the reason r.
func (c *Counters) Add(r Reason, n int) { c.counts[r].Add(uint64(n)) }

// Count returns the drops so far for the reason r.
func (c *Counters) Count(r Reason) uint64 { return c.counts[r].Load() }

// Snapshot returns the counts that are not zero, by name.
func (c *Counters) Snapshot() map[string]uint64 {
	m := map[string]uint64{}
	for r := range reasons {
		if n := c.Count(r); n > 0 {
			m[r.String()] = n
		}
	}
	return m
}
