package client

import (
	"context"
	"errors"
	"time"

	"golang.org/x/time/rate"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
)

const (
	// Searches begin at once, up to a burst; a proxy that ends each tunnel as
	// soon as it is open then gets one a second.
	searchBurst = 8
	searchGap   = time.Second
	// A proxy can make the host change only this often.
	updateBurst = 20
	updateGap   = 200 * time.Millisecond
	// inheritPeriod is how long the last session's routes and DNS stand in for
	// those that a new one has not sent.
	inheritPeriod = 2 * time.Second
)

// A change is a call of Client.Set.
type change struct {
	settings Settings
	result   chan<- error
}

// A keeper is the goroutine that owns a Client's state. Each event changes a
// fact or two; reconcile then works out what follows from all of them.
type keeper struct {
	*Client
	facts facts
	setup setup
	roam  roaming

	current *session // nil between tunnels
	search  *search  // nil unless one runs
	// outworn means that current has to be replaced, though it may still work.
	outworn bool
	// handover means that the proxy ended a working session for the one being opened.
	handover bool
	// inherited is the grant of the session before current, until inheritUntil.
	inherited    grant
	inheritUntil time.Time

	stopped           bool
	wasUp             bool
	searches, updates *rate.Limiter
	wake              time.Time // when reconcile has to run next; zero for never
}

func newKeeper(c *Client) *keeper {
	return &keeper{
		Client: c, facts: facts{settings: c.plan.Settings, offered: c.plan.Advertise, userspace: c.plan.Userspace},
		roam:     roaming{addresses: c.claimed},
		searches: rate.NewLimiter(rate.Every(searchGap), searchBurst),
		updates:  rate.NewLimiter(rate.Every(updateGap), updateBurst),
	}
}

func (k *keeper) run(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	defer k.dropSession()
	for k.await(ctx, timer.C) {
		now := time.Now()
		k.wake = time.Time{}
		k.reconcile(ctx, now)
		if timer.Stop(); !k.wake.IsZero() {
			timer.Reset(time.Until(k.wake))
		}
	}
}

// due reports whether t has come. If not, reconcile runs again when it has.
func (k *keeper) due(now, t time.Time) bool {
	if !now.Before(t) {
		return true
	}
	if k.wake.IsZero() || t.Before(k.wake) {
		k.wake = t
	}
	return false
}

// await handles one event, and returns false when the Client is closing.
func (k *keeper) await(ctx context.Context, timer <-chan time.Time) bool {
	var ended, updated, draining, released <-chan struct{}
	var opened <-chan *session
	var failed <-chan error
	if s := k.current; s != nil {
		ended = s.done
		if k.updates.Tokens() >= 1 {
			updated = s.updated
		} else if !k.due(time.Now(), time.Now().Add(updateGap)) {
			timer = time.After(time.Until(k.wake))
		}
		if !k.outworn {
			draining = s.Draining()
		}
	}
	if s := k.search; s != nil {
		opened, failed, released = s.opened, s.failed, s.released
	}
	select {
	case <-ctx.Done():
		return false
	case <-timer:
	case <-released:
	case <-k.port.troubled:
	case s := <-opened:
		k.adopt(s)
	case err := <-failed:
		k.attemptFailed(err)
	case <-updated:
		k.updates.Allow()
		k.readSession()
	case <-ended:
		k.sessionEnded()
	case <-draining:
		k.replace("the proxy is going away")
	case <-k.host.events():
		k.networkChanged(ctx)
	case <-k.moved:
		k.networkChanged(ctx)
	case err := <-k.roam.migrated:
		k.migrationEnded(err)
	case c := <-k.changes:
		c.result <- k.set(c.settings)
	}
	return true
}

func (k *keeper) reconcile(ctx context.Context, now time.Time) {
	if !k.inheritUntil.IsZero() && k.due(now, k.inheritUntil) {
		k.inherited, k.inheritUntil = grant{}, time.Time{}
		k.readSession()
	}
	k.mendDevice(now)
	k.syncHost(now)
	k.handover = k.handover && k.search != nil && k.search.asking()
	k.releaseOldPaths(now)
	k.steerSearch(ctx, now)
	k.publish()
}

// carries reports whether there is a session that packets get through.
func (k *keeper) carries() bool {
	return k.current != nil && !k.facts.path.Stalled && len(k.facts.grant.addresses) > 0
}

// steerSearch starts or ends a search. The old session stays until the new one
// is open, so a path that was only slow to answer costs nothing.
func (k *keeper) steerSearch(ctx context.Context, now time.Time) {
	needed := !k.stopped && (!k.carries() || k.outworn)
	if s := k.search; s != nil {
		// An upgrade is for a tunnel that works, and any other search for one that does not.
		if fits := s.upgrade != needed; fits || !s.abandon() {
			return
		}
		k.search = nil
	}
	switch {
	case needed && k.searches.AllowN(now, 1):
		k.search = k.startSearch(ctx, k.wish(), false)
	case needed:
		k.due(now, now.Add(jitter(searchGap)))
	case k.onFallback() && k.due(now, k.roam.nextUpgrade):
		k.search = k.startSearch(ctx, k.wish(), true)
	}
}

func (k *keeper) wish() wish {
	return wish{k.roam.addresses, k.setup.layout.tunnelSettings(k.facts.settings)}
}

func (k *keeper) onFallback() bool {
	return k.current != nil && k.current.Transport() != carrier.H3 && k.plan.Transport == Auto
}

func (k *keeper) adopt(s *session) {
	upgraded := k.search.upgrade
	k.search = nil
	k.dropSession()
	k.current, k.facts.sites, k.facts.connected = s, s.sites, true
	k.inherited, k.inheritUntil = k.facts.grant, time.Now().Add(inheritPeriod)
	k.readSession()
	k.roam.arrive(k.dialer, s, upgraded)
	k.board.adopt(s)
	k.plan.Logger.Info("connected", "endpoint", s.endpoint.String(), "remote", s.RemoteAddr(),
		"transport", s.Transport().String(), "addresses", k.facts.grant.addresses)
}

// readSession takes in the current session's grant and path.
func (k *keeper) readSession() {
	s := k.current
	if s == nil {
		return
	}
	was := k.facts.path
	k.facts.grant, k.facts.path, k.setup.stale = s.grant().orElse(k.inherited), s.tunnel.Path(), true
	if addresses := k.facts.grant.addresses; len(addresses) > 0 {
		k.roam.addresses = addresses
	} else {
		k.board.explainOutage(failure(ErrRefused, "the proxy at %v has withdrawn the addresses", s.endpoint))
	}
	if k.facts.path.Stalled && !was.Stalled {
		k.board.explainOutage(failure(ErrUnreachable, "the proxy at %v has stopped answering", s.endpoint))
	}
	if k.facts.path.Redial {
		k.replace("the path carries smaller packets than before")
	}
}

func (k *keeper) replace(why string) {
	if !k.outworn {
		k.outworn = true
		k.plan.Logger.Info("making a new connection", "reason", why)
	}
}

func (k *keeper) sessionEnded() {
	k.board.explainOutage(explainEnd(k.current.endpoint, k.current.err))
	k.handover = k.carries()
	k.dropSession()
}

// dropSession leaves the addresses and routes as they are, so that nothing goes round the tunnel.
func (k *keeper) dropSession() {
	if k.current == nil {
		return
	}
	k.port.tunnel.Store(nil)
	k.current.end()
	k.roam.leave()
	k.board.adopt(nil)
	k.current, k.outworn, k.facts.path.Stalled, k.inheritUntil = nil, false, false, time.Time{}
}

func (k *keeper) attemptFailed(err error) {
	k.plan.Logger.Debug("an attempt to connect failed", "error", err)
	switch _, final := errors.AsType[finalError](err); {
	case k.search.upgrade:
		k.search.cancel()
		k.search = nil
		k.roam.putOffUpgrade()
	case k.carries():
	case final:
		k.stop(err)
	default:
		k.board.fail(err)
	}
}

// stop gives up for good. The host stays as it is until Close.
func (k *keeper) stop(err error) {
	if k.search != nil {
		k.search.cancel()
	}
	k.dropSession()
	k.search, k.stopped = nil, true
	k.board.stop(err)
}

func (k *keeper) publish() {
	state := Connecting
	switch {
	case k.stopped:
		state = Down
	case k.carries() && k.setup.works() && k.port.name() != "":
		state, k.wasUp = Up, true
	case k.wasUp && k.handover:
		state = Up
	case k.wasUp:
		state = Reconnecting
	}
	warnings := k.setup.warnings()
	if k.onFallback() {
		warnings = append(warnings, "UDP does not reach the proxy, so the tunnel runs over TCP until it does")
	}
	k.board.publish(state, k.setup.layout, warnings)
}
