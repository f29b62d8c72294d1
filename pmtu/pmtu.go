// Package pmtu finds the largest packet that a path carries, by Datagram
// Packetization Layer Path MTU Discovery (RFC 8899).
//
// A Search is a plain state machine, not safe for concurrent use. A time is a
// time.Duration on any monotonic clock of the caller's. Sizes are in whatever
// unit the caller's packets are measured.
package pmtu

import "time"

const (
	// maxProbes is one over the RFC's default: with 10% random loss, a size that
	// works then fails once in ten thousand times.
	maxProbes = 4
	// probeTimer ends the wait for a probe of which nothing is heard (section 5.1.1).
	probeTimer = 2 * time.Second
	// resolution is how close the search comes to the path's limit.
	resolution = 4
	// A laptop's path changes more often than the RFC's 600 s allow for, and one
	// look costs only maxProbes packets.
	firstRaise = 5 * time.Second
	lastRaise  = time.Minute
	// After suspicion losses, with no full-sized packet delivered between them,
	// the size is confirmed, though not more often than confirmGap.
	suspicion  = 3
	confirmGap = time.Second
)

// State is a state of RFC 8899, section 5.2.
type State uint8

// The states.
const (
	Base           State = iota // the base size is being confirmed
	Searching                   // larger sizes are being tried
	SearchComplete              // the size is the largest that works
	Error                       // not even the base size gets through
)

func (s State) String() string {
	return [...]string{"base", "searching", "search_complete", "error"}[s]
}

// Search tracks one direction of one path.
//
// It tries the ceiling first, since most paths carry it, and then halves the
// gap between the largest size that worked and the smallest that did not.
type Search struct {
	base, ceiling int
	state         State
	size          int // PLPMTU
	tooBig        int // the smallest size known to fail, or ceiling+1

	probed   int // PROBED_SIZE; 0 if no size is under test
	failures int // PROBE_COUNT
	inFlight bool
	deadline time.Duration // of the probe in flight, or of the next look
	raise    time.Duration // PMTU_RAISE_TIMER
	raiseAt  time.Duration

	losses    int
	confirmAt time.Duration
}

// New starts a search on a path that is known to carry base, as a QUIC
// handshake shows.
func New(base, ceiling int) *Search {
	s := &Search{base: base, ceiling: max(base, ceiling), size: base}
	s.search(0)
	return s
}

// Size returns the largest size known to work.
func (s *Search) Size() int { return s.size }

// State returns the state.
func (s *Search) State() State { return s.state }

// Deadline returns when Probe next has something to do. A caller with no
// traffic may let it pass in SearchComplete (section 5.1.1).
func (s *Search) Deadline() time.Duration {
	if s.probed != 0 && !s.inFlight {
		return 0
	}
	return s.deadline
}

// Probe returns the size of the probe to send now, or 0. One is in flight at a time.
func (s *Search) Probe(now time.Duration) int {
	if now < s.Deadline() {
		return 0
	}
	if s.inFlight {
		s.ProbeLost(now, s.probed)
		return s.Probe(now)
	}
	switch {
	case s.probed != 0:
	case s.state == Error:
		s.probed = s.base
	case s.size < s.ceiling:
		s.probed = min(s.size+resolution, s.ceiling)
	default:
		s.probed = s.size
	}
	s.inFlight, s.deadline = true, now+probeTimer
	return s.probed
}

// ProbeAcked takes the answer to a probe. A late one counts too.
func (s *Search) ProbeAcked(now time.Duration, size int) {
	if size != s.probed {
		return
	}
	grew := size > s.size
	s.size, s.losses = size, 0
	switch {
	case s.state == Searching:
		s.narrow(now)
	case s.state == SearchComplete && !grew:
		s.rest(now, SearchComplete)
	default:
		s.search(now)
	}
}

// ProbeLost takes the news that a probe will not be answered.
func (s *Search) ProbeLost(now time.Duration, size int) {
	if size != s.probed || !s.inFlight {
		return
	}
	s.inFlight = false
	if s.failures++; s.failures < maxProbes {
		return
	}
	switch {
	case s.state == Searching:
		s.tooBig = size
		s.narrow(now)
	case size > s.size: // the path has not grown
		s.raise = min(2*s.raise, lastRaise)
		s.rest(now, SearchComplete)
	case size > s.base: // a black hole (section 4.3)
		s.state, s.size = Base, s.base
		s.try(s.base)
	default:
		s.raise = firstRaise
		s.rest(now, Error)
	}
}

// Recheck takes the news that the path has changed. If the search is complete,
// it keeps the size, confirms it, and looks for a larger one. Otherwise it
// returns false, and the caller starts a new Search.
func (s *Search) Recheck(now time.Duration) bool {
	if s.state != SearchComplete {
		return false
	}
	s.raise, s.raiseAt = firstRaise, now
	s.try(s.size)
	return true
}

// Delivered takes the news that an ordinary packet arrived.
func (s *Search) Delivered(size int) {
	if size > s.size-resolution {
		s.losses = 0
	}
}

// Lost takes the news that an ordinary packet was lost. Its size says nothing,
// since small ones may share a large packet of the layer below.
func (s *Search) Lost(now time.Duration) {
	if s.losses++; s.losses >= suspicion && s.state == SearchComplete && s.probed == 0 && now >= s.confirmAt {
		s.losses, s.confirmAt = 0, now+confirmGap
		s.try(s.size)
	}
}

func (s *Search) search(now time.Duration) {
	s.state, s.tooBig, s.raise = Searching, s.ceiling+1, firstRaise
	if s.size == s.ceiling {
		s.rest(now, SearchComplete)
		return
	}
	s.try(s.ceiling)
}

func (s *Search) narrow(now time.Duration) {
	if s.tooBig-s.size <= resolution {
		s.rest(now, SearchComplete)
		return
	}
	s.try((s.size + s.tooBig) / 2)
}

func (s *Search) try(size int) { s.probed, s.failures, s.inFlight = size, 0, false }

func (s *Search) rest(now time.Duration, state State) {
	// Confirmations must not put off the next look for a larger size.
	if state != s.state || s.probed != s.size || (now >= s.raiseAt && (s.size == s.ceiling || state == Error)) {
		s.raiseAt = now + s.raise
		if s.size == s.ceiling {
			s.raiseAt = now + lastRaise
		}
	}
	s.try(0)
	s.state, s.deadline = state, s.raiseAt
}
