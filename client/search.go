package client

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/wake"
)

const (
	// fallbackDelay is HTTP/3's head start: time for three tries at its handshake.
	fallbackDelay = time.Second
	// The pause after a failed attempt doubles from minBackoff, up to
	// eagerBackoff while the tunnel is missed and up to maxBackoff otherwise.
	minBackoff   = 125 * time.Millisecond
	eagerBackoff = 2 * time.Second
	maxBackoff   = 30 * time.Second
	// eagerPeriod is how long a lost tunnel counts as missed with no traffic for it.
	eagerPeriod = time.Minute
)

// jitter spreads the clients of one proxy over the upper half of d.
func jitter(d time.Duration) time.Duration { return d/2 + rand.N(d/2+1) }

// A search looks for one new session, and ends when it has handed that over.
//
// It dials all endpoints at once, so the nearest one that works finishes its
// handshake first. Only one connection at a time may ask for a tunnel, since
// asking takes the addresses away from the tunnel that has them.
type search struct {
	c    *Client
	wish wish
	// upgrade means one try at HTTP/3, for a tunnel that works over TCP.
	upgrade bool

	cancel context.CancelFunc
	turn   chan struct{} // full while a tunnel is being asked for
	hurry  wake.Signal   // the network has changed: try again now

	opened   chan *session
	failed   chan error  // of each attempt
	released wake.Signal // turn has emptied
}

func (c *Client) startSearch(ctx context.Context, w wish, upgrade bool) *search {
	s := &search{
		c: c, wish: w, upgrade: upgrade, turn: make(chan struct{}, 1), hurry: wake.New(),
		opened: make(chan *session), failed: make(chan error), released: wake.New(),
	}
	ctx, s.cancel = context.WithCancel(ctx)
	c.workers.Go(func() {
		if upgrade {
			s.report(ctx, s.attempt(ctx))
		} else {
			s.persist(ctx)
		}
	})
	return s
}

// asking reports whether a tunnel is being asked for right now.
func (s *search) asking() bool { return len(s.turn) > 0 }

// abandon ends the search, unless it is asking.
func (s *search) abandon() bool {
	select {
	case s.turn <- struct{}{}:
		s.cancel()
		return true
	default:
		return false
	}
}

func (s *search) report(ctx context.Context, err error) {
	if ctx.Err() != nil {
		return
	}
	select {
	case s.failed <- err:
	case <-ctx.Done():
	}
}

// persist makes attempts until ctx ends. They overlap, because a handshake that
// nobody answers takes seconds to fail, and is resent ever less often meanwhile.
func (s *search) persist(ctx context.Context) {
	const maxRunning = 8
	var (
		began, latest = time.Now(), time.Time{}
		backoff       = minBackoff
		passing       = true
		running       int
		unsent        uint64
		outcomes      = make(chan error, maxRunning)
		timer         = time.NewTimer(0)
	)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case err := <-outcomes:
			running--
			s.report(ctx, err)
			passing, backoff = isPassing(err), min(2*backoff, maxBackoff)
			if running == 0 {
				timer.Reset(jitter(min(backoff, eagerBackoff)))
			}
			continue
		case <-s.hurry:
			began, backoff, passing = time.Now(), minBackoff, true
		case <-timer.C:
		}
		timer.Reset(jitter(eagerBackoff/2) + eagerBackoff/2)
		waiting := s.c.port.unsent()
		missed := time.Since(began) < eagerPeriod || waiting != unsent
		if running < maxRunning && (passing && missed || time.Since(latest) >= backoff/2) {
			running, latest, unsent = running+1, time.Now(), waiting
			s.c.workers.Go(func() { outcomes <- s.attempt(ctx) })
		}
	}
}

// attempt tries each endpoint once. If it succeeds, ctx has ended.
func (s *search) attempt(ctx context.Context) (err error) {
	outcomes := make([]chan error, len(s.c.plan.endpoints))
	for i, e := range s.c.plan.endpoints {
		outcomes[i] = make(chan error, 1)
		go func() { outcomes[i] <- s.tryEndpoint(ctx, e) }()
	}
	unanimous := true
	for _, outcome := range outcomes {
		failed := <-outcome
		err, unanimous = mostTelling(err, failed), unanimous && errors.Is(failed, ErrUnauthorized)
	}
	if unanimous {
		return finalError{err}
	}
	return err
}

// A finalError means that every endpoint has refused the credentials. One alone
// may be a proxy that has yet to learn of this user.
type finalError struct{ error }

func (e finalError) Unwrap() error { return e.error }

func (s *search) tryEndpoint(ctx context.Context, e *endpoint) error {
	switch p := s.c.plan; {
	case p.Transport == H2:
		return s.try(ctx, e, carrier.H2)
	case p.Transport == H1:
		return s.try(ctx, e, carrier.H1)
	case p.Transport == H3, s.upgrade, !p.hasTCP():
		return s.try(ctx, e, carrier.H3)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// The proxy's verdict holds for every transport.
	settle := func(err error) error {
		if _, verdict := errors.AsType[*carrier.StatusError](err); verdict || errors.Is(err, ErrUnauthorized) {
			cancel()
		}
		return err
	}
	var quicErr error
	quicDone := make(chan struct{})
	go func() {
		defer close(quicDone)
		quicErr = settle(s.try(ctx, e, carrier.H3))
	}()
	pause(ctx, fallbackDelay, quicDone)
	tcpErr := ctx.Err()
	if tcpErr == nil {
		tcpErr = settle(s.tryFallback(ctx, e))
	}
	if errors.Is(tcpErr, ErrCertificate) {
		// UDP gets the usual time to show that only TCP is intercepted.
		pause(ctx, fallbackDelay, quicDone)
		cancel()
	}
	<-quicDone
	return mostTelling(tcpErr, quicErr)
}

func (s *search) try(ctx context.Context, e *endpoint, t carrier.Transport) error {
	l, err := s.c.dialer.dial(ctx, e, t)
	if err != nil {
		return err
	}
	return s.claim(ctx, l)
}

// tryFallback uses TCP only if HTTP/3 still fails once TCP has shown that the
// proxy is there. Otherwise a proxy or network that came back between two of
// QUIC's resends would pass for blocked UDP.
func (s *search) tryFallback(ctx context.Context, e *endpoint) error {
	began := time.Now()
	l, err := s.c.dialer.dial(ctx, e, carrier.H2)
	if err != nil {
		return err
	}
	brief, cancel := context.WithTimeout(ctx, min(time.Since(began)+100*time.Millisecond, fallbackDelay/2))
	quic, err := s.c.dialer.dial(brief, e, carrier.H3)
	cancel()
	if err == nil && s.claim(ctx, quic) == nil {
		_ = l.Close()
		return nil
	}
	return s.claim(ctx, l)
}

// claim waits for its turn to ask for a tunnel. It closes l unless that succeeds.
func (s *search) claim(ctx context.Context, l link) error {
	select {
	case s.turn <- struct{}{}:
	case <-ctx.Done():
		_ = l.Close()
		return ctx.Err()
	}
	session, err := s.c.openSession(ctx, l, s.wish)
	if err == nil {
		select {
		case s.opened <- session:
			s.cancel()
			return nil
		case <-ctx.Done():
			session.end()
			err = ctx.Err()
		}
	}
	<-s.turn
	s.released.Raise()
	return err
}
