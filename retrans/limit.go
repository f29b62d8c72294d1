// Package retrans repairs loss on a tunnel's own hop, as
// draft-yang-masque-dgram-retrans describes: it chooses how often a datagram may
// be resent, remembers those in flight, and puts repaired ones back in order.
//
// Its types are plain state machines, not safe for concurrent use. A time is a
// time.Duration on any monotonic clock of the caller's.
package retrans

import "time"

const (
	// hysteresis is how far the ratio must pass a whole number to move the limit.
	hysteresis = 0.15
	// granularity is the least time in which QUIC notices a loss (RFC 9002, section 6.1.2).
	granularity = time.Millisecond
	// maxRatio keeps the limit an int whatever the round trips.
	maxRatio = 1 << 16
	// ackDelay is how long QUIC may sit on the acknowledgement that reveals a loss.
	ackDelay    = 25 * time.Millisecond
	maxPatience = time.Second
)

// Limit returns floor(rtt2/rtt1): how many resends over the tunnel, whose round
// trip is rtt1, are quicker than one from an origin that is rtt2 further away.
// An rtt1 under a millisecond counts as one, since no resend is quicker. It
// returns current while the ratio is only just outside current's range.
func Limit(current int, rtt1, rtt2 time.Duration) int {
	ratio := min(float64(max(rtt2, 0))/float64(max(rtt1, granularity)), maxRatio)
	if ratio >= float64(current)-hysteresis && ratio < float64(current)+1+hysteresis {
		return current
	}
	return int(ratio)
}

// Patience returns how long limit resends can take, and at most a second. Each
// takes a round trip, and the time that QUIC needs to be sure of the loss.
func Patience(limit int, rtt time.Duration) time.Duration {
	if limit <= 0 {
		return 0
	}
	return min(time.Duration(limit)*(rtt+rtt/4+time.Millisecond)+ackDelay, maxPatience)
}
