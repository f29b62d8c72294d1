package platform

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/wake"
)

const (
	// settle lets the rest of a burst of changes arrive.
	settle = 20 * time.Millisecond
	// rest after each check bounds the work that a busy or hostile host can cause.
	rest = 100 * time.Millisecond
	// tick is how often the clocks are compared. A check also follows one tick
	// after each notice, for what came with the change but has no notice of its own.
	tick = time.Second
	// patrolTicks is the number of ticks between checks when nothing happens.
	patrolTicks = 10
	// patrolRatio spaces those checks out where thousands of routes make them slow.
	patrolRatio = 200
	// clockJump is how far the wall clock must move against the monotonic one,
	// which stands still during sleep, to count as a wake.
	clockJump = 2 * time.Second
)

var errClosed = errors.New("the host has been put back already")

// A pass is one comparison of the host with the wanted state.
type pass struct {
	// distrust asks for a look even at what is slow to read and has not been changed by us.
	distrust bool
	warnings []string
	changed  []string
}

func (p *pass) warnf(format string, args ...any) {
	p.warnings = append(p.warnings, fmt.Sprintf(format, args...))
}

// note records that a part of the host had to be changed.
func (p *pass) note(part string) {
	if !slices.Contains(p.changed, part) {
		p.changed = append(p.changed, part)
	}
}

// A keeper is what a Client and a Proxy share: it checks the host whenever the
// system gives notice of a change. Notices carry no detail, so none can be lost.
type keeper struct {
	log      *slog.Logger
	notices  wake.Signal
	done     chan struct{}
	running  sync.WaitGroup
	warnings atomic.Pointer[[]string]

	mu        sync.Mutex // guards the host, the journal and what follows
	journal   *journal
	reconcile func(*pass) error // nil until there is a wanted state
	closed    bool
	quietTill time.Time // repairs are not logged before this
}

func newKeeper(log *slog.Logger, j *journal) *keeper {
	k := &keeper{
		log:     cmp.Or(log, slog.New(slog.DiscardHandler)),
		journal: j,
		notices: wake.New(),
		done:    make(chan struct{}),
	}
	k.warnings.Store(new([]string))
	return k
}

// watch calls check when the host may have changed, and woke after sleep, until stop.
func (k *keeper) watch(check, woke func()) {
	k.running.Go(func() {
		ticker := time.NewTicker(tick)
		defer ticker.Stop()
		last, due := time.Now(), patrolTicks
		for {
			select {
			case <-k.done:
				return
			case <-k.notices:
				if !k.pause(settle) {
					return
				}
				due = 1
			case <-ticker.C:
				now := time.Now()
				if slept(now.Round(0).Sub(last.Round(0)), now.Sub(last)) {
					woke()
					due = 1
				}
				last = now
				if due--; due > 0 {
					continue
				}
			}
			select {
			case <-k.notices: // this check answers it
			default:
			}
			start := time.Now()
			check()
			if due <= 0 {
				due = max(patrolTicks, int(patrolRatio*time.Since(start)/tick))
			}
			if !k.pause(rest) {
				return
			}
		}
	})
}

func slept(wall, monotonic time.Duration) bool { return (wall - monotonic).Abs() >= clockJump }

func (k *keeper) pause(d time.Duration) bool {
	select {
	case <-k.done:
		return false
	case <-time.After(d):
		return true
	}
}

// keep runs reconcile now, and in every later repair.
func (k *keeper) keep(reconcile func(*pass) error) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.closed {
		return errClosed
	}
	k.reconcile = reconcile
	var p pass
	err := reconcile(&p)
	k.publish(p.warnings)
	return err
}

func (k *keeper) repair() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.closed || k.reconcile == nil {
		return
	}
	p := pass{distrust: true}
	if err := k.reconcile(&p); err != nil {
		p.warnf("cannot keep the host set up: %v", err)
	} else if now := time.Now(); len(p.changed) > 0 && now.After(k.quietTill) {
		k.log.Info("the host changed; set it up again", "parts", p.changed)
		k.quietTill = now.Add(patrolTicks * tick)
	}
	k.publish(p.warnings)
}

func (k *keeper) publish(warnings []string) {
	old := *k.warnings.Swap(&warnings)
	for _, w := range warnings {
		if !slices.Contains(old, w) {
			k.log.Warn(w)
		}
	}
}

// stop ends the watch, runs undo, and gives up the journal. It acts only once.
func (k *keeper) stop(undo func() error) error {
	k.mu.Lock()
	defer k.running.Wait()
	defer k.mu.Unlock()
	if k.closed {
		return nil
	}
	k.closed = true
	close(k.done)
	k.publish(nil)
	defer k.journal.unlock()
	return errors.Join(undo(), k.journal.save())
}
