package queue

import (
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

const ms = time.Millisecond

func newQueue() *Queue {
	return &Queue{Limit: 1000, Target: 5 * ms, Interval: 100 * ms, Drops: new(drop.Counters)}
}

func push(q *Queue, now time.Duration, flow uint64, count, size int, ecn byte) {
	for range count {
		b := packet.NewBuffer()
		b.Flow, b.Len = flow, size
		copy(b.Bytes(), []byte{0x45, ecn})
		q.Push(now, b)
	}
}

// RFC 8290, section 4.2.
func TestSparseFlowGoesFirstAndOthersShareBytes(t *testing.T) {
	q := newQueue()
	push(q, 0, 1, 200, 1400, 0)
	push(q, 0, 2, 700, 200, 0)
	var bytes [4]int
	for n := range 400 {
		if n%50 == 49 {
			if push(q, 0, 3, 1, 100, 0); q.Pop(0).Flow != 3 {
				t.Fatal("the sparse flow had to wait")
			}
		}
		b := q.Pop(0)
		bytes[b.Flow] += b.Len
	}
	if diff := bytes[1] - bytes[2]; max(diff, -diff) > 2*MinQuantum {
		t.Errorf("the flows got %v bytes", bytes)
	}
}

// RFC 8289, section 3.3.
func TestStandingQueueIsSignalledEverFaster(t *testing.T) {
	for _, ecn := range []byte{0, 2} {
		q := newQueue()
		push(q, 0, 1, 20, 1000, ecn)
		var signals []time.Duration
		for now := ms; now < 400*ms; now += ms {
			push(q, now, 1, 1, 1000, ecn)
			dropped := q.Drops.Count(drop.CoDel)
			if b := q.Pop(now); b.Bytes()[1] == 3 || q.Drops.Count(drop.CoDel) > dropped {
				signals = append(signals, now)
			}
		}
		if len(signals) != 5 || signals[0] != 105*ms || signals[1] != 205*ms || signals[2] != 276*ms {
			t.Errorf("ECN %d: signals at %v", ecn, signals)
		}
		if dropped := q.Drops.Count(drop.CoDel); (dropped == 0) != (ecn != 0) {
			t.Errorf("ECN %d: %d dropped", ecn, dropped)
		}
	}
}

func TestPassingBurstIsLeftAlone(t *testing.T) {
	q := newQueue()
	for start := time.Duration(0); start < 10*time.Second; start += 200 * ms {
		push(q, start, 1, 90, 1000, 0)
		for now := start; q.Pop(now) != nil; now += ms {
		}
	}
	if drops := q.Drops.Snapshot(); len(drops) > 0 {
		t.Errorf("drops: %v", drops)
	}
}

func TestOverflow(t *testing.T) {
	for plain, want := range map[bool]int{false: 100, true: 0} {
		q := newQueue()
		q.Plain = plain
		push(q, 0, 1, 5000, 1000, 0)
		push(q, 0, 2, 100, 1000, 0)
		held := q.Len()
		if held > q.Limit || held+int(q.Drops.Count(drop.QueueFull)) != 5100 {
			t.Errorf("%d held, with drops %v", held, q.Drops.Snapshot())
		}
		got := 0
		for range 300 {
			got += int(q.Pop(0).Flow) - 1
		}
		if q.Clear(drop.NoTunnel); got != want || int(q.Drops.Count(drop.NoTunnel)) != held-300 || q.Pop(0) != nil {
			t.Errorf("plain %v: the small flow kept %d packets, want %d; drops %v", plain, got, want, q.Drops.Snapshot())
		}
	}
}

func TestSignalsPauseWhileAFlowAnswers(t *testing.T) {
	q := newQueue()
	push(q, 0, 1, 100, 1000, 0)
	for now := ms; now < time.Second; now += ms {
		// After a drop, the flow sends at two thirds of the link's rate.
		if q.Drops.Count(drop.CoDel) == 0 || now%(3*ms) != 0 {
			push(q, now, 1, 1, 1000, 0)
		}
		q.Pop(now)
	}
	if dropped := q.Drops.Count(drop.CoDel); dropped != 1 {
		t.Errorf("%d packets were dropped where one was enough", dropped)
	}
}
