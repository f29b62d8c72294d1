// Package queue holds the packets that wait for a tunnel's pacer. It is
// FQ-CoDel (RFC 8290): flows take turns, a flow with nothing queued goes first,
// and one that keeps a queue is told so by a mark or a drop.
package queue

import (
	"time"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

const (
	// Buckets is the number of queues that flows are hashed to.
	Buckets = 1024
	// MinQuantum is the least that a flow sends in its turn.
	MinQuantum = packet.MaxSize
	// shedBatch spreads the search for the longest queue over several drops.
	shedBatch = 16
)

// Queue is not safe for concurrent use. It owns the buffers in it.
type Queue struct {
	// Limit bounds the packets held.
	Limit int
	// Target and Interval are CoDel's (RFC 8289, section 4.2).
	Target, Interval time.Duration
	// Quantum is the bytes that a flow sends in its turn, if over MinQuantum.
	Quantum int
	// Plain makes it a single tail-drop queue.
	Plain bool
	Drops *drop.Counters

	buckets    [Buckets]*flow // made on first use
	fresh, old flowList
	len        int
}

type flow struct {
	head, tail *packet.Buffer
	bytes      int
	deficit    int
	next       *flow
	listed     bool
	codel
}

type flowList struct{ head, tail *flow }

func (l *flowList) push(f *flow) {
	if f.next = nil; l.head == nil {
		l.head = f
	} else {
		l.tail.next = f
	}
	l.tail = f
}

func (l *flowList) pop() { l.head = l.head.next }

// Len returns the number of packets.
func (q *Queue) Len() int { return q.len }

// HasSparse reports whether the next packet is of a flow that had nothing queued.
func (q *Queue) HasSparse() bool {
	for f := q.fresh.head; f != nil && !q.Plain; f = f.next {
		if f.head != nil && f.deficit > 0 {
			return true
		}
	}
	return false
}

// Push adds a packet whose Flow is set.
func (q *Queue) Push(now time.Duration, b *packet.Buffer) {
	bucket := &q.buckets[b.Flow%Buckets]
	if q.Plain {
		if bucket = &q.buckets[0]; q.len >= q.Limit {
			q.discard(b, drop.QueueFull)
			return
		}
	}
	if *bucket == nil {
		*bucket = new(flow)
	}
	f := *bucket
	if b.Queued, b.Next = now, nil; f.head == nil {
		f.head = b
	} else {
		f.tail.Next = b
	}
	f.tail = b
	f.bytes += b.Len
	if !f.listed {
		f.listed, f.deficit = true, MinQuantum
		q.fresh.push(f)
	}
	if q.len++; q.len > q.Limit {
		q.shed()
	}
}

// Pop returns the next packet to send, or nil.
func (q *Queue) Pop(now time.Duration) *packet.Buffer {
	for {
		list := &q.fresh
		if list.head == nil {
			list = &q.old
		}
		f := list.head
		if f == nil {
			return nil
		}
		if f.deficit <= 0 {
			f.deficit += max(q.Quantum, MinQuantum)
			list.pop()
			q.old.push(f)
			continue
		}
		if b := q.dequeue(now, f); b != nil {
			f.deficit -= b.Len
			return b
		}
		// Passing through the old list keeps a flow from being new for ever (section 4.2).
		if list.pop(); list == &q.fresh && q.old.head != nil {
			q.old.push(f)
		} else {
			f.listed = false
		}
	}
}

// Clear drops every packet.
func (q *Queue) Clear(why drop.Reason) {
	for _, f := range q.buckets {
		for f != nil && f.head != nil {
			q.discard(q.take(f), why)
		}
	}
}

func (q *Queue) take(f *flow) *packet.Buffer {
	b := f.head
	if b != nil {
		f.head, b.Next = b.Next, nil
		f.bytes -= b.Len
		q.len--
	}
	return b
}

// shed drops from the head of the longest queue (section 4.1).
func (q *Queue) shed() {
	var longest *flow
	for _, f := range [...]*flow{q.fresh.head, q.old.head} {
		for ; f != nil; f = f.next {
			if longest == nil || f.bytes > longest.bytes {
				longest = f
			}
		}
	}
	for n, half := 0, longest.bytes/2; n < shedBatch && longest.bytes > half; n++ {
		q.discard(q.take(longest), drop.QueueFull)
	}
}

func (q *Queue) discard(b *packet.Buffer, why drop.Reason) {
	q.Drops.Add(why, 1)
	b.Release()
}
