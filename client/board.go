package client

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/tunnel"
)

// maxNotices bounds the warnings that stay for the life of a Client.
const maxNotices = 16

// A board is where the keeper posts what other goroutines may ask about.
type board struct {
	log    *slog.Logger
	done   chan struct{}
	cause  error // valid once done is closed
	closed chan struct{}

	mu      sync.Mutex
	changed chan struct{} // closed and replaced at each change of state or failure
	state   State
	since   time.Time
	problem error // why the tunnel is not up
	// failures counts failed attempts, and reported those that Wait need not return.
	failures, reported int

	layout   layout
	warnings []string
	notices  []string

	current             *session
	live                []*session
	past                totals // of the sessions that are not live
	tunnels, migrations int
}

func newBoard(log *slog.Logger) *board {
	return &board{
		log: log, done: make(chan struct{}), closed: make(chan struct{}), changed: make(chan struct{}),
		state: Connecting, since: time.Now(),
	}
}

// announce needs b.mu.
func (b *board) announce() {
	close(b.changed)
	b.changed = make(chan struct{})
}

// enter needs b.mu.
func (b *board) enter(state State) {
	if state == b.state {
		return
	}
	if state == Reconnecting {
		b.log.Warn("reconnecting", "reason", b.problem)
	}
	if state == Up {
		b.problem, b.reported = nil, b.failures
	}
	b.state, b.since = state, time.Now()
	b.announce()
}

func (b *board) publish(state State, l layout, warnings []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, w := range warnings {
		if !slices.Contains(b.warnings, w) {
			b.log.Warn(w)
		}
	}
	b.layout, b.warnings = l, warnings
	b.enter(state)
}

// warn posts a warning that stays.
func (b *board) warn(text string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if text = oneLine(text); len(b.notices) < maxNotices && !slices.Contains(b.notices, text) {
		b.notices = append(b.notices, text)
		b.log.Warn(text)
	}
}

// explainOutage says why a tunnel that was up is not.
func (b *board) explainOutage(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.problem = err
}

// fail posts a failed attempt. The first is the caller's to tell of, through Wait.
func (b *board) fail(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.state != Connecting && (b.problem == nil || b.problem.Error() != err.Error()) {
		b.log.Warn("not connected", "error", err)
	}
	b.problem = err
	b.failures++
	b.announce()
}

func (b *board) stop(cause error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.cause == nil {
		b.cause, b.problem = cause, cause
		close(b.done)
		b.enter(Down)
	}
}

func (b *board) close() {
	b.stop(ErrClosed)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.layout, b.warnings, b.notices, b.problem = layout{}, nil, nil, nil
	close(b.closed)
}

// wait also returns a failure from before the call, if no call has yet.
func (b *board) wait(ctx context.Context) error {
	b.mu.Lock()
	known := b.reported
	b.mu.Unlock()
	for {
		b.mu.Lock()
		state, cause, problem, changed := b.state, b.cause, b.problem, b.changed
		fresh := b.failures > known && problem != nil
		b.reported = b.failures
		b.mu.Unlock()
		switch {
		case cause != nil:
			return cause
		case state == Up:
			return nil
		case fresh:
			return problem
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (b *board) track(s *session) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.live = append(b.live, s)
}

func (b *board) retire(s *session) {
	stats := s.tunnel.Stats()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.past.add(stats)
	b.live = slices.DeleteFunc(b.live, func(other *session) bool { return other == s })
}

// adopt names the session in use, or nil.
func (b *board) adopt(s *session) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.current = s; s != nil {
		b.tunnels++
	}
}

func (b *board) countMigration() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.migrations++
}

// totals are the counters that run across sessions.
type totals struct {
	txBytes, rxBytes, txPackets, rxPackets uint64
	retransmitted, repaired                uint64
}

func (t *totals) add(s tunnel.Stats) {
	t.txBytes += s.TxBytes
	t.rxBytes += s.RxBytes
	t.txPackets += s.TxPackets
	t.rxPackets += s.RxPackets
	t.retransmitted += s.Retransmitted
	t.repaired += s.Repaired
}

func (b *board) status() Status {
	s := Status{Extensions: []string{}}
	b.mu.Lock()
	s.State, s.Since = b.state, b.since
	if b.problem != nil && b.state != Up {
		s.Error = oneLine(b.problem.Error())
	}
	s.Reconnects, s.Migrations = max(0, b.tunnels-1), b.migrations
	s.Warnings = append(listOf(b.warnings), b.notices...)
	s.setLayout(b.layout)
	sum, live, current := b.past, slices.Clone(b.live), b.current
	b.mu.Unlock()

	// A tunnel's lock is never taken under the board's: the packet path may warn.
	for _, session := range live {
		stats := session.tunnel.Stats()
		if sum.add(stats); session == current {
			s.setSession(session, stats)
		}
	}
	s.TxBytes, s.RxBytes, s.TxPackets, s.RxPackets = sum.txBytes, sum.rxBytes, sum.txPackets, sum.rxPackets
	s.Retransmitted, s.Repaired = sum.retransmitted, sum.repaired
	return s
}
