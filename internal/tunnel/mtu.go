package tunnel

import (
	"bytes"
	"time"

	"github.com/tunnelctl/tunnelctl/pmtu"
)

const (
	// minIPv6 is what a link must carry (RFC 8200, section 5).
	minIPv6 = 1280
	// streamMTU has no limit to respect, but for this: connections opened over
	// TCP should still fit when the tunnel moves to HTTP/3.
	streamMTU = 1400

	capsuleTries = 3
	capsuleWait  = time.Second
	capsuleRetry = 5 * time.Minute
	// quicGrace is how long quic-go's own search, which runs only beside
	// traffic, gets to reach 1280 bytes.
	quicGrace = 5 * time.Second
	// Without PING, a black hole shows as holeLosses large datagrams lost and
	// none delivered, over holeTime in which small ones get through.
	holeLosses = 4
	holeTime   = 3 * time.Second
)

// sizer decides how large packets may be. A datagram too small for IPv6 leaves
// the MTU at 1280, and the packets in between go in capsules.
type sizer struct {
	search   *pmtu.Search // nil unless we probe
	base     int
	datagram int // the size in force
	overhead int

	datagramMTU int // the largest packet in a datagram
	segmentMTU  int // what MSS and fragments are cut to
	mtu         int
	noIPv6      bool

	capsulesWork bool
	capsuleTries int
	capsuleAt    time.Duration
	busy         time.Duration // time with traffic, while QUIC's size is too small
	lookedAt     time.Duration

	holeLosses int
	holeSince  time.Duration
	redial     bool
}

func (t *Tunnel) startSizing(now time.Duration) {
	s := &t.sizer
	// Most new paths carry what the old one did, and origins remember a too-big error for minutes.
	if s.search != nil && s.search.Recheck(now) {
		return
	}
	if *s = (sizer{}); t.datagrams != nil {
		base, current, ceiling := t.datagrams.Sizes()
		s.base, s.datagram, s.overhead = base, current, t.dataOverhead()
		if t.has(Ping) && t.datagrams.Steerable() {
			s.search, s.datagram = pmtu.New(base, ceiling), base
			t.datagrams.SetSize(base)
		}
	}
	t.applySize()
}

func (t *Tunnel) applySize() {
	s := &t.sizer
	if s.datagramMTU = s.datagram - s.overhead; t.datagrams == nil {
		s.datagramMTU = streamMTU
	}
	if s.datagramMTU >= minIPv6 {
		s.noIPv6 = false
	}
	if s.mtu = s.datagramMTU; !s.noIPv6 {
		s.mtu = max(s.mtu, minIPv6)
	}
	if t.settings.MTU > 0 {
		s.mtu = min(s.mtu, t.settings.MTU)
	}
	s.segmentMTU = min(s.mtu, s.datagramMTU)
}

// size does what is due in finding the MTU, and returns when to come back.
func (t *Tunnel) size(now time.Duration) time.Duration {
	s := &t.sizer
	defer t.applySize()
	switch {
	case t.datagrams == nil:
		return never
	case s.search == nil || !t.datagrams.Steerable():
		t.followQUIC(now)
		return never
	}
	next := t.probe(now)
	if size := s.search.Size(); size != s.datagram {
		s.datagram = size
		t.datagrams.SetSize(size)
		t.sendPing(now, byDatagram) // a new size is in force from the second datagram on
	}
	if s.search.State() == pmtu.SearchComplete && s.datagram-s.overhead < minIPv6 {
		next = min(next, t.probeCapsules(now))
	}
	return next
}

func (t *Tunnel) probe(now time.Duration) time.Duration {
	search := t.sizer.search
	// In an outage every size fails, and an idle tunnel has no use for a larger one.
	if t.pinger.stalled || t.ledger.Full() || (search.State() == pmtu.SearchComplete && now-t.activeAt >= activeFor) {
		return never
	}
	if size := search.Probe(now); size > 0 {
		// The PING behind the probe shows the peer a gap, so that a loss is known in one round trip.
		lead, note := t.newPing(now, t.contexts.ping, byDatagram, 0)
		lead = bytes.Clone(lead)
		padded, _ := t.newPing(now, t.cfg.Terms.ping, byDatagram, size)
		t.datagrams.SendProbe(lead, padded)
		note.sent = t.recordControl(now, len(lead), control)
		t.recordControl(now, size, probe)
		t.sendPing(now, byDatagram)
	}
	return search.Deadline()
}

// probeCapsules finds out whether 1280 bytes get through on the stream (RFC 9484, section 7.2).
func (t *Tunnel) probeCapsules(now time.Duration) time.Duration {
	s := &t.sizer
	switch {
	case s.capsulesWork || t.pinger.stalled:
		return never
	case now < s.capsuleAt:
	case s.capsuleTries == capsuleTries:
		s.noIPv6, s.capsuleTries, s.capsuleAt = true, 0, now+capsuleRetry
	default:
		s.capsuleTries++
		s.capsuleAt = now + capsuleWait + 2*t.pinger.rtt
		b, _ := t.newPing(now, t.cfg.Terms.ping, byCapsule, minIPv6+1)
		t.sendVia(now, b, byCapsule)
	}
	return s.capsuleAt
}

func (t *Tunnel) probeAnswered(now time.Duration, note *sentPing) {
	s := &t.sizer
	if t.choresAt = now; note.via == byCapsule {
		s.capsulesWork, s.noIPv6 = true, false
	} else if s.search != nil {
		s.search.ProbeAcked(now, note.size)
	}
}

// followQUIC takes the size from quic-go's own search.
func (t *Tunnel) followQUIC(now time.Duration) {
	s := &t.sizer
	s.search = nil
	if _, s.datagram, _ = t.datagrams.Sizes(); t.activeAt > s.lookedAt && t.pinger.heardAt > s.lookedAt {
		s.busy += min(now-s.lookedAt, busyPing)
	}
	s.lookedAt = now
	s.noIPv6 = s.busy > quicGrace+20*t.pinger.rtt
	if t.pinger.stalled {
		s.holeLosses = 0
	}
}

// sized learns from the fate of a datagram.
func (t *Tunnel) sized(now time.Duration, f *flight, lost bool) {
	s := &t.sizer
	switch size := int(f.size); {
	case s.search == nil:
		s.watchForHole(f, lost)
	case f.kind == probe:
		if lost { // if not, the answer to the PING decides
			s.search.ProbeLost(now, size)
			t.choresAt = now
		}
	case lost:
		s.search.Lost(now)
	default:
		s.search.Delivered(size)
	}
}

// watchForHole asks for a new connection if large packets vanish, since
// quic-go's size never shrinks.
func (s *sizer) watchForHole(f *flight, lost bool) {
	switch {
	case int(f.size) <= s.base:
	case !lost:
		s.holeLosses = 0
	case s.holeLosses == 0:
		s.holeLosses, s.holeSince = 1, f.sent.At()
	default:
		s.holeLosses++
		s.redial = s.redial || (s.holeLosses >= holeLosses && f.sent.At()-s.holeSince >= holeTime)
	}
}

func (s *sizer) state() string {
	if s.search == nil {
		return "disabled"
	}
	return s.search.State().String()
}
