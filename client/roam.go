package client

import (
	"context"
	"net/netip"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
)

const (
	// migrateTimeout, plus a few round trips, is how long a new path gets to
	// answer before a new connection is made.
	migrateTimeout = 400 * time.Millisecond
	// A tunnel on TCP tries HTTP/3 again after a pause that doubles between these.
	minUpgradeGap = 2 * time.Second
	maxUpgradeGap = 16 * time.Second
	// Some networks let QUIC start and then cut it off. If a return to HTTP/3
	// lasts less than trialPeriod, the next one waits longer, up to maxPenalty.
	trialPeriod = 30 * time.Second
	maxPenalty  = 5 * time.Minute
	// A lull is lullPeriod with at most lullPackets.
	lullPeriod  = 15 * time.Second
	lullPackets = 20
)

// roaming is the keeper's record of where the tunnel has been.
type roaming struct {
	addresses []netip.Prefix // the last that were assigned
	source    netip.Addr     // the outer address in use; zero while there is no route

	migrated      chan error // nil unless a migration runs
	stopMigration context.CancelFunc

	lullEnds time.Time // zero unless the connection has moved
	packets  uint64    // the tunnel's count when that period began

	nextUpgrade         time.Time
	upgradeGap, penalty time.Duration
	upgradedAt          time.Time
}

func (r *roaming) arrive(d *dialer, s *session, upgraded bool) {
	now := time.Now()
	r.source, _ = d.source(s.RemoteAddr())
	r.lullEnds = time.Time{}
	switch {
	case upgraded:
		r.upgradedAt = now
	case s.Transport() != carrier.H3:
		if now.Sub(r.upgradedAt) < trialPeriod {
			r.penalty = min(max(2*r.penalty, minUpgradeGap), maxPenalty)
		} else {
			r.penalty = 0
		}
		r.upgradeGap, r.upgradedAt = minUpgradeGap, time.Time{}
		r.nextUpgrade = now.Add(jitter(r.upgradeGap) + r.penalty)
	}
}

func (r *roaming) putOffUpgrade() {
	r.upgradeGap = min(2*r.upgradeGap, maxUpgradeGap)
	r.nextUpgrade = time.Now().Add(jitter(r.upgradeGap))
}

// leave gives up a migration that runs.
func (r *roaming) leave() {
	if r.migrated != nil {
		r.stopMigration()
		r.migrated = nil
	}
}

// networkChanged handles a wake from sleep too. Most changes leave the way to
// the proxy alone, and then a PING is all that they cost.
func (k *keeper) networkChanged(ctx context.Context) {
	if k.search != nil {
		k.search.hurry.Raise()
	}
	s := k.current
	if s == nil {
		return
	}
	s.tunnel.Check()
	source, known := k.dialer.source(s.RemoteAddr())
	if known && source == k.roam.source {
		return
	}
	k.roam.leave()
	k.roam.source, k.roam.penalty = source, 0
	switch {
	case known && !source.IsValid():
		// The route may be back in a moment. If not, the tunnel stalls, and a
		// search finds another family or endpoint.
	case s.Transport() != carrier.H3:
		k.replace("the network has changed")
	default:
		k.migrate(ctx, s)
	}
}

// migrate moves the connection to a new socket (RFC 9000, section 9).
func (k *keeper) migrate(ctx context.Context, s *session) {
	ctx, cancel := context.WithTimeout(ctx, migrateTimeout+3*s.Info().RTT)
	migrated := make(chan error, 1)
	k.roam.migrated, k.roam.stopMigration = migrated, cancel
	k.workers.Go(func() { migrated <- s.Migrate(ctx) })
}

func (k *keeper) migrationEnded(err error) {
	k.roam.leave()
	if err != nil {
		k.replace(oneLine("the connection could not move: " + err.Error()))
		return
	}
	k.board.countMigration()
	k.plan.Logger.Info("moved to a new path", "local", netip.AddrPortFrom(k.roam.source, k.current.LocalAddr().Port()))
	k.current.tunnel.Check()
	k.awaitLull(time.Now())
}

// awaitLull starts a period, and returns the packets of the one before.
func (k *keeper) awaitLull(now time.Time) uint64 {
	stats, before := k.current.tunnel.Stats(), k.roam.packets
	k.roam.lullEnds, k.roam.packets = now.Add(lullPeriod), stats.TxPackets+stats.RxPackets
	return k.roam.packets - before
}

// releaseOldPaths replaces a connection that has moved, when no traffic would
// notice: quic-go needs every socket that it has used for as long as it lasts.
func (k *keeper) releaseOldPaths(now time.Time) {
	for k.carries() && !k.outworn && !k.roam.lullEnds.IsZero() && k.due(now, k.roam.lullEnds) {
		if k.awaitLull(now) <= lullPackets {
			k.replace("releasing the sockets of earlier paths")
		}
	}
}
