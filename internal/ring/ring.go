// Package ring is a FIFO that grows on demand and gives its memory back.
package ring

const (
	minSize = 8
	// shrinkAfter is how many times in a row a ring must run empty, having used
	// under a quarter of its space, before it halves.
	shrinkAfter = 1024
)

// Ring is a FIFO with access by position. The zero value is empty. Its users
// bound its length.
type Ring[T any] struct {
	items     []T // the length is a power of two
	head, len int
	slack     int
}

// Len returns the number of items.
func (r *Ring[T]) Len() int { return r.len }

// At returns the i-th oldest item. The pointer is good until the next Push or Pop.
func (r *Ring[T]) At(i int) *T { return &r.items[(r.head+i)&(len(r.items)-1)] }

// Push adds v as the newest item.
func (r *Ring[T]) Push(v T) {
	if r.len == len(r.items) {
		grown := make([]T, max(2*r.len, minSize))
		n := copy(grown, r.items[r.head:])
		copy(grown[n:], r.items[:r.head])
		r.items, r.head = grown, 0
	}
	*r.At(r.len) = v
	if r.len++; r.len > len(r.items)/4 {
		r.slack = 0
	}
}

// Pop removes and returns the oldest item.
func (r *Ring[T]) Pop() T {
	var v T
	v, r.items[r.head] = r.items[r.head], v
	r.head = (r.head + 1) & (len(r.items) - 1)
	if r.len--; r.len == 0 && len(r.items) > 32*minSize {
		if r.slack++; r.slack == shrinkAfter {
			*r = Ring[T]{items: make([]T, len(r.items)/2)}
		}
	}
	return v
}
