package udp

import "time"

const (
	// The reader is overrun when every packet for overrunAfter has waited
	// overrunWait in the socket. Senders that heed delay never let it come to that.
	overrunWait  = 15 * time.Millisecond
	overrunAfter = 200 * time.Millisecond
	// It then sheds for shedFor, and again for as long as it has to shed most of
	// what the heaviest peers send.
	shedFor  = time.Second
	shedWait = time.Millisecond
	// shedKeep is the most packets that one read of a heavy peer keeps.
	shedKeep = 2

	loadPeriod = 100 * time.Millisecond
	lightLoad  = 32 << 10 // bytes in a period
)

// shedder keeps one peer's flood from delaying the others, who share the
// socket's one queue with it, by dropping the flood before any work is spent on it.
type shedder struct {
	promptAt  time.Duration // a packet last came without a long wait
	until     time.Duration
	kept, cut int // bytes of heavy peers, in this spell
	heaviest  load
}

// load is the most bytes seen in this period or the one before.
type load struct {
	period      int64
	bytes, last int
}

func (l *load) roll(now time.Duration) {
	switch period := int64(now / loadPeriod); period - l.period {
	case 0:
	case 1:
		*l = load{period: period, last: l.bytes}
	default:
		*l = load{period: period}
	}
}

// keep returns how many bytes to keep of a read from a peer, which has waited
// in the socket and is made of packets of the segment's size.
func (s *shedder) keep(now, waited time.Duration, peer *load, size, segment int) int {
	peer.roll(now)
	s.heaviest.roll(now)
	peer.bytes += size
	s.heaviest.bytes = max(s.heaviest.bytes, peer.bytes)
	if waited < overrunWait || now-s.promptAt > waited+2*overrunAfter { // or there was a silence
		s.promptAt = now
	}
	if now >= s.until {
		flooded := s.cut > s.kept
		if s.kept, s.cut = 0, 0; !flooded && now-s.promptAt < overrunAfter {
			return size
		}
		s.until = now + shedFor
	}
	if max(peer.bytes, peer.last) < max(max(s.heaviest.bytes, s.heaviest.last)/2, lightLoad) {
		return size
	}
	kept := 0
	if waited < shedWait {
		kept = min(size, shedKeep*segment)
	}
	s.kept, s.cut = s.kept+kept, s.cut+size-kept
	return kept
}
