package proxy

import (
	"context"
	"time"

	"golang.org/x/time/rate"

	"github.com/tunnelctl/tunnelctl/internal/lease"
	"github.com/tunnelctl/tunnelctl/internal/wake"
)

// leaseRefresh is how often the leases are written although nothing has changed:
// to keep those in use from running out, and to try again after a failure.
const leaseRefresh = time.Hour

// onDemand does a chore that is too slow for a lock each time that s is raised,
// until ctx ends: at once, but about once a second if clients keep asking.
func onDemand(ctx context.Context, s wake.Signal, chore func()) {
	limiter := rate.NewLimiter(1, 5)
	for limiter.Wait(ctx) == nil {
		select {
		case <-s:
			chore()
		case <-ctx.Done():
		}
	}
}

func (p *Proxy) saveLeases() {
	p.mu.Lock()
	leases := p.pool.Snapshot(time.Now())
	p.mu.Unlock()
	if p.stateDir == "" || len(leases) == 0 {
		return
	}
	err := lease.Save(p.stateDir, leases)
	if err != nil && !p.leasesUnsaved {
		p.log.Warn("leases are not being stored; after a restart, clients get back the addresses that they ask for", "error", err)
	}
	p.leasesUnsaved = err != nil
}

// review follows the files that can change beneath the proxy, and the clock.
func (p *Proxy) review(ctx context.Context) {
	often, seldom := time.NewTicker(reviewInterval), time.NewTicker(leaseRefresh)
	defer often.Stop()
	defer seldom.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-seldom.C:
			p.leasesChanged.Raise()
		case <-often.C:
			p.keys.refresh()
			p.users.refresh(true)
			p.reviewSessions()
		}
	}
}

// reviewSessions ends the tunnels of users who are gone, and applies changed grants.
func (p *Proxy) reviewSessions() {
	p.mu.Lock()
	defer p.mu.Unlock()
	index, now := p.users.current(), time.Now()
	for s := range p.running {
		switch user := index.Find(s.user.Hash, now); {
		case user == nil || user.Name != s.user.Name:
			s.end(errRevoked)
		case user != s.user:
			s.user = user
			s.claimSites()
		}
	}
}
