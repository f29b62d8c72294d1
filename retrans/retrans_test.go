package retrans

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

const ms = time.Millisecond

func TestLimit(t *testing.T) {
	for _, c := range []struct {
		current    int
		rtt1, rtt2 time.Duration
		want       int
	}{
		{0, 10 * ms, 95 * ms, 9}, {9, 10 * ms, 35 * ms, 3}, {3, 10 * ms, 5 * ms, 0},
		{3, 10 * ms, 29 * ms, 3}, {3, 10 * ms, 28 * ms, 2}, {3, 10 * ms, 41 * ms, 3}, {3, 10 * ms, 42 * ms, 4},
		{5, 10 * ms, -ms, 0}, {0, 0, time.Hour, maxRatio},
	} {
		if got := Limit(c.current, c.rtt1, c.rtt2); got != c.want {
			t.Errorf("from %d, %v over %v gives %d, want %d", c.current, c.rtt2, c.rtt1, got, c.want)
		}
	}
}

func TestPatience(t *testing.T) {
	if none, three, many := Patience(0, 10*ms), Patience(3, 10*ms), Patience(64, time.Second); none != 0 || three < 30*ms || three > 70*ms || many != time.Second {
		t.Errorf("got %v, %v and %v", none, three, many)
	}
}

// The model is a map from transmission to datagram, and a count of each datagram's transmissions.
func TestLedgerAgainstModel(t *testing.T) {
	for seed := range uint64(20) {
		r, limit := rand.New(rand.NewPCG(seed, 0)), int(seed%5)
		var l Ledger[int]
		var next uint64
		var copies, waiting []int
		flying := map[uint64]int{}
		for range 5000 {
			switch id := next - uint64(r.IntN(12)) + 1; r.IntN(5) {
			case 0:
				l.Record(len(copies), len(copies)%4 > 0)
				flying[next], copies, next = len(copies), append(copies, 1), next+1
			case 1:
				got := l.Next()
				if (got == nil) != (len(waiting) == 0) || (got != nil && *got != waiting[0]) {
					t.Fatalf("seed %d: Next is not the first of %v", seed, waiting)
				}
				if got != nil {
					l.Resent()
					copies[waiting[0]]++
					flying[next], waiting, next = waiting[0], waiting[1:], next+1
				}
			default:
				lost := r.IntN(3) > 0
				item, known := flying[id]
				want := Abandoned
				switch {
				case !known:
					want = Unknown
				case !lost:
					want = Delivered
				case item%4 > 0 && copies[item] <= limit:
					want, waiting = Waiting, append(waiting, item)
				}
				delete(flying, id)
				if got, outcome := l.Settle(id, lost, limit); got != item || outcome != want {
					t.Fatalf("seed %d: got %d with outcome %d, want %d with %d", seed, got, outcome, item, want)
				}
			}
		}
		if most := slices.Max(copies); most != limit+1 {
			t.Errorf("seed %d: at a limit of %d, the most copies were %d", seed, limit, most)
		}
	}
}

func TestLedgerIsFullUntilItsOldestIsSettled(t *testing.T) {
	var l Ledger[int]
	for !l.Full() {
		l.Record(0, false)
	}
	if l.Settle(1, false, 0); !l.Full() {
		t.Error("a gap made room")
	}
	if l.Settle(0, false, 0); l.Full() {
		t.Error("it stayed full")
	}
}

// modelPacket is one for the model, which looks through all that it holds at every step.
type modelPacket struct {
	seq, after uint64
	until      time.Duration
}

type model struct {
	held           []modelPacket
	seen, released map[uint64]bool
}

func (m *model) settle(now time.Duration) (out []uint64) {
	for again := true; again; {
		again = false
		overdue := map[uint64]bool{} // and what they wait for
		for _, p := range slices.Backward(m.held) {
			if p.until <= now || overdue[p.seq] {
				overdue[p.seq], overdue[p.after] = true, true
			}
		}
		for i, p := range m.held {
			if p.after == p.seq || m.released[p.after] || overdue[p.seq] {
				out, m.released[p.seq], again = append(out, p.seq), true, true
				m.held = slices.Delete(m.held, i, i+1)
				break
			}
		}
	}
	return out
}

func TestResequencerAgainstModel(t *testing.T) {
	for seed := range uint64(10) {
		random := rand.New(rand.NewPCG(seed, 0))
		// Packet seq belongs to one of three flows, and arrives never, once or twice.
		var previous [3]uint64
		flowOf, arrivals := map[uint64]int{}, map[time.Duration][]modelPacket{}
		for seq := uint64(1); seq < 2000; seq++ {
			flow := random.IntN(3)
			p := modelPacket{seq: seq, after: previous[flow]}
			if p.after == 0 || random.IntN(50) == 0 {
				p.after = seq
			}
			previous[flow], flowOf[seq] = seq, flow
			for range []int{0, 1, 1, 1, 1, 1, 1, 1, 1, 2}[random.IntN(10)] {
				at := time.Duration(seq) + time.Duration(random.IntN(10)/9*random.IntN(40))
				arrivals[at] = append(arrivals[at], p)
			}
		}

		var r Resequencer[uint64]
		m := model{seen: map[uint64]bool{}, released: map[uint64]bool{}}
		for now := range time.Duration(2100) {
			var got []uint64
			for _, p := range arrivals[now] {
				var fresh bool
				p.until = now + 25
				if got, fresh = r.Add(got, p.seq, p.seq, int(p.seq-p.after), p.until); fresh == m.seen[p.seq] {
					t.Fatalf("seed %d: %d is fresh: %v", seed, p.seq, fresh)
				}
				if m.seen[p.seq] = true; fresh {
					m.held = append(m.held, p)
				}
			}
			slices.SortFunc(m.held, func(a, b modelPacket) int { return int(a.seq) - int(b.seq) })
			got = r.Expire(got, now)
			if want := m.settle(now); !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
				t.Fatalf("seed %d at %d: released %v, want %v", seed, now, got, want)
			}
			if at, ok := r.Deadline(); ok != (len(m.held) > 0) || (ok && at <= now) {
				t.Fatalf("seed %d at %d: the deadline is %d, %v, with %d held", seed, now, at, ok, len(m.held))
			}
		}
	}
}

func TestResequencerReleasesAChainInOrder(t *testing.T) {
	var r Resequencer[uint64]
	var out []uint64
	for _, seq := range []uint64{0, 3, 4, 2} { // 1 never comes
		out, _ = r.Add(out, seq, seq, min(int(seq), 1), time.Duration(10+seq))
	}
	if out = r.Expire(out, 13); !slices.Equal(out, []uint64{0, 2, 3, 4}) {
		t.Errorf("got %v", out)
	}
}

func TestResequencerIsBounded(t *testing.T) {
	var r Resequencer[int]
	released := 0
	for n := range 10 * maxHeld { // each waits for one that never comes
		out, _ := r.Add(nil, n, uint64(2*n+1), 1, time.Hour)
		released += len(out)
	}
	if released != 9*maxHeld || len(r.follower) != maxHeld {
		t.Errorf("%d released, and %d waiting", released, len(r.follower))
	}
}

func TestNumbersWrap(t *testing.T) {
	var r Resequencer[int]
	for seq := uint64(0); seq < 1<<34; seq += 1<<30 + 12345 {
		for _, n := range []uint64{seq + 100, seq} {
			if _, fresh := r.Add(nil, 0, r.Expand(uint32(n)), 0, 0); !fresh || r.Expand(uint32(n)) != n {
				t.Fatalf("%d expands to %d; fresh: %v", n, r.Expand(uint32(n)), fresh)
			}
		}
	}
}
