package retrans

import (
	"time"

	"github.com/tunnelctl/tunnelctl/internal/ring"
)

const (
	// window is how far behind the newest packet a duplicate is recognised.
	// Anything older is taken for one.
	window  = 1 << 15
	maxHeld = 4096
)

// Resequencer removes duplicates and restores the order of each flow.
//
// Every packet names the one before it in its own flow, and waits for that one
// alone. If flow A sends 1, 3 and 4, flow B sends 2 and 5, and 3 is lost, then 4
// waits for the repair and 5 does not.
//
// It holds at most 4,096 packets; one more releases the oldest. The zero value
// is ready.
type Resequencer[T any] struct {
	next      uint64 // one past the highest number seen
	seen      [window / 64]uint64
	held      map[uint64]heldPacket[T]
	follower  map[uint64]uint64 // from a number to the held packet that waits for it
	deadlines ring.Ring[deadline]
}

type heldPacket[T any] struct {
	item  T
	after uint64
}

type deadline struct {
	seq uint64
	at  time.Duration
}

// Expand returns the number, nearest to those seen, that ends in these 32 bits.
func (r *Resequencer[T]) Expand(low uint32) uint64 {
	if seq := int64(r.next) + int64(int32(low-uint32(r.next))); seq >= 0 {
		return uint64(seq)
	}
	return uint64(low)
}

// Add takes packet seq, whose flow's previous packet is distance before it, and
// appends to out whatever is now due. A packet with a distance of 0 is due at
// once, and any other by the time until. fresh is false for a duplicate, which
// is discarded.
func (r *Resequencer[T]) Add(out []T, item T, seq uint64, distance int, until time.Duration) (_ []T, fresh bool) {
	if r.has(seq) {
		return out, false
	}
	waits, after := r.Waits(seq, distance), seq-uint64(distance)
	if r.mark(seq); !waits {
		return r.releaseFollowers(append(out, item), seq), true
	}
	if r.held == nil {
		r.held, r.follower = map[uint64]heldPacket[T]{}, map[uint64]uint64{}
	}
	r.held[seq], r.follower[after] = heldPacket[T]{item, after}, seq
	r.deadlines.Push(deadline{seq, until})
	for len(r.held) > maxHeld || r.deadlines.Len() > window {
		out = r.giveUp(out, r.deadlines.Pop().seq)
	}
	return out, true
}

// Waits reports whether Add would hold a fresh packet. One that it would not
// may lie in memory that the caller is about to use again.
func (r *Resequencer[T]) Waits(seq uint64, distance int) bool {
	after := seq - uint64(distance)
	if distance <= 0 || distance >= window || after > seq || r.released(after) {
		return false
	}
	_, taken := r.follower[after] // no honest sender does that
	return !taken
}

// Expire appends the packets that have waited long enough.
func (r *Resequencer[T]) Expire(out []T, now time.Duration) []T {
	for r.deadlines.Len() > 0 {
		d := r.deadlines.At(0)
		if _, waiting := r.held[d.seq]; waiting && d.at > now {
			break
		}
		out = r.giveUp(out, r.deadlines.Pop().seq)
	}
	return out
}

// Deadline returns when to call Expire, if anything is held.
func (r *Resequencer[T]) Deadline() (at time.Duration, ok bool) {
	if len(r.held) == 0 {
		return 0, false
	}
	return r.deadlines.At(0).at, true
}

// giveUp releases seq if it is held, after the held packets that it waits for.
func (r *Resequencer[T]) giveUp(out []T, seq uint64) []T {
	for p, ok := r.held[seq]; ok; p, ok = r.held[seq] {
		seq = p.after
		if _, further := r.held[seq]; !further {
			return r.releaseFollowers(out, seq)
		}
	}
	return out
}

func (r *Resequencer[T]) releaseFollowers(out []T, seq uint64) []T {
	for len(r.follower) > 0 {
		next, ok := r.follower[seq]
		if !ok {
			break
		}
		out = append(out, r.held[next].item)
		delete(r.follower, seq)
		delete(r.held, next)
		seq = next
	}
	return out
}

func (r *Resequencer[T]) released(seq uint64) bool {
	if len(r.held) > 0 {
		if _, waiting := r.held[seq]; waiting {
			return false
		}
	}
	return r.has(seq)
}

func (r *Resequencer[T]) has(seq uint64) bool {
	return seq < r.next && (r.next-seq > window || r.seen[seq%window/64]&(1<<(seq%64)) != 0)
}

func (r *Resequencer[T]) mark(seq uint64) {
	if seq >= r.next+window {
		r.next = seq - window
	}
	for r.next <= seq {
		if word := &r.seen[r.next%window/64]; r.next%64 == 0 && seq-r.next >= 64 {
			*word = 0
			r.next += 64
		} else {
			*word &^= 1 << (r.next % 64)
			r.next++
		}
	}
	r.seen[seq%window/64] |= 1 << (seq % 64)
}
