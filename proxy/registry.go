package proxy

import (
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/lease"
	"github.com/tunnelctl/tunnelctl/internal/policy"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// running yields the sessions that have a tunnel. The caller holds p.mu.
func (p *Proxy) running(yield func(*session) bool) {
	for _, list := range p.sessions {
		for _, s := range list {
			if s.tunnel != nil && !yield(s) {
				return
			}
		}
	}
}

func (p *Proxy) runningSessions() []*session {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(p.running)
}

func (p *Proxy) allSessions() (all []*session) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, list := range p.sessions {
		all = append(all, list...)
	}
	return all
}

// enrol gives s a place and its addresses, those wished for if it can. Unless
// it refuses, the caller must dismiss s and mark one of p.handlers done.
func (p *Proxy) enrol(s *session, wishes []netip.Prefix) *refusal {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.totals.Draining {
		return &refusal{"draining", http.StatusServiceUnavailable, "destination_unavailable", "the proxy is stopping"}
	}
	// A client that comes back is often here before its old tunnel has died.
	// Another device with the same invite is another client, and takes nothing.
	p.displace(s, func(old *session) bool {
		return old.client == s.client && slices.ContainsFunc(wishes, old.holds)
	})
	no := p.seat(s, wishes)
	if no != nil && p.displace(s, func(old *session) bool { return old.tunnel != nil && old.tunnel.Path().Stalled }) {
		no = p.seat(s, wishes)
	}
	if no == nil {
		p.handlers.Add(1)
	}
	return no
}

// displace unseats the tunnels of s's user that match, and reports whether there were any.
func (p *Proxy) displace(s *session, match func(*session) bool) (found bool) {
	for _, old := range slices.Clone(p.sessions[s.name]) {
		if match(old) {
			p.unseat(old)
			s.displaced, found = append(s.displaced, old), true
		}
	}
	return found
}

func (p *Proxy) seat(s *session, wishes []netip.Prefix) *refusal {
	switch r := p.rules.Load(); {
	case len(p.sessions[s.name]) >= r.MaxTunnelsPerUser:
		return overLimit("user_limit", http.StatusTooManyRequests, "this user has %d tunnels open, which is the limit", r.MaxTunnelsPerUser)
	case p.open >= r.MaxTunnels:
		return overLimit("tunnel_limit", http.StatusServiceUnavailable, "the proxy has as many tunnels open as it allows")
	}
	now := time.Now()
	for f := range lease.Families {
		if !p.pool.Has(f) || !s.scope.has(f) {
			continue
		}
		addr, err := p.lease(s.name, f, wishes, now)
		if err != nil {
			p.release(s)
			return overLimit("pool_full", http.StatusServiceUnavailable, "%v", err)
		}
		s.addresses[f] = wire.Address{Prefix: policy.Single(addr)}
	}
	p.sessions[s.name] = append(p.sessions[s.name], s)
	p.open++
	s.seated = true
	p.leasesChanged.Raise()
	return nil
}

func (p *Proxy) lease(user string, f lease.Family, wishes []netip.Prefix, now time.Time) (netip.Addr, error) {
	for _, wish := range wishes {
		if lease.FamilyOf(wish.Addr()) == f && p.pool.Claim(user, wish.Addr(), now) {
			return wish.Addr(), nil
		}
	}
	return p.pool.Acquire(user, f, now)
}

// unseat takes from s all that it holds. Its tunnel can then pass no packet.
func (p *Proxy) unseat(s *session) {
	if !s.seated {
		return
	}
	s.seated = false
	p.open--
	p.sessions[s.name] = slices.DeleteFunc(p.sessions[s.name], func(other *session) bool { return other == s })
	if len(p.sessions[s.name]) == 0 {
		delete(p.sessions, s.name)
	}
	s.setSites(nil)
	p.release(s)
}

func (p *Proxy) release(s *session) {
	for f, a := range s.addresses {
		if a.Prefix.IsValid() {
			p.setOwner(a.Prefix, nil)
			p.pool.Release(a.Prefix.Addr(), time.Now())
			s.addresses[f] = wire.Address{}
		}
	}
}

// setOwner routes a prefix to s, or with nil to nobody.
func (p *Proxy) setOwner(prefix netip.Prefix, s *session) {
	if s == nil {
		p.owners.Store(p.owners.Load().DeletePersist(prefix))
	} else {
		p.owners.Store(p.owners.Load().InsertPersist(prefix, s))
	}
}

// dismiss undoes enrol.
func (p *Proxy) dismiss(s *session) {
	s.end(nil)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.unseat(s)
	if s.tunnel != nil {
		delete(p.counted, s)
		s.addTo(&p.totals)
	}
}
