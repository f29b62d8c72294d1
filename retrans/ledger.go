package retrans

import "github.com/tunnelctl/tunnelctl/internal/ring"

// maxLedger keeps QUIC's packet numbers to two bytes (RFC 9000, section 17.1).
const maxLedger = 30000

// Outcome is what became of a datagram.
type Outcome uint8

// The outcomes.
const (
	Unknown   Outcome = iota // not in flight
	Delivered                // acknowledged
	Waiting                  // lost, and queued to be resent
	Abandoned                // lost, with no resend left
)

// Ledger remembers a T for each datagram in flight. Transmissions, first or
// repeated, are numbered from 0 in the order recorded. The zero value is empty.
type Ledger[T any] struct {
	first  uint64 // the number of flight's oldest entry
	flight ring.Ring[entry[T]]
	lost   ring.Ring[entry[T]]
}

type entry[T any] struct {
	item       T
	resends    int32
	repairable bool
	live       bool
}

// Full reports whether the ledger is at its bound of 30,000 datagrams, counted
// from the oldest unsettled one. The caller must then wait for fates.
func (l *Ledger[T]) Full() bool { return l.flight.Len() >= maxLedger }

// Record notes a first transmission. Only a repairable one is ever resent.
func (l *Ledger[T]) Record(item T, repairable bool) {
	l.flight.Push(entry[T]{item: item, repairable: repairable, live: true})
}

// Settle takes the fate of transmission id. A lost datagram waits to be resent
// if it has been resent fewer than limit times.
func (l *Ledger[T]) Settle(id uint64, lost bool, limit int) (item T, outcome Outcome) {
	at := id - l.first
	if at >= uint64(l.flight.Len()) || !l.flight.At(int(at)).live {
		return item, Unknown
	}
	e := l.flight.At(int(at))
	switch item = e.item; {
	case !lost:
		outcome = Delivered
	case e.repairable && int(e.resends) < limit:
		outcome = Waiting
		l.lost.Push(*e)
	default:
		outcome = Abandoned
	}
	*e = entry[T]{}
	for l.flight.Len() > 0 && !l.flight.At(0).live {
		l.flight.Pop()
		l.first++
	}
	return item, outcome
}

// Next returns the datagram that has waited longest to be resent, or nil. The
// caller may update it, and then calls Resent or Skip.
func (l *Ledger[T]) Next() *T {
	if l.lost.Len() == 0 {
		return nil
	}
	return &l.lost.At(0).item
}

// Resent records the transmission of the datagram that Next returned.
func (l *Ledger[T]) Resent() {
	e := l.lost.Pop()
	e.resends++
	l.flight.Push(e)
}

// Skip forgets the datagram that Next returned.
func (l *Ledger[T]) Skip() { l.lost.Pop() }
