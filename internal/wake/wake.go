// Package wake lets goroutines tell one of their number that there is work.
package wake

// A Signal is received from once, however often it was raised meanwhile.
type Signal chan struct{}

// New returns a Signal that is not raised.
func New() Signal { return make(Signal, 1) }

// Raise never blocks.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
