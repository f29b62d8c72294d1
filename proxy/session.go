package proxy

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/lease"
	"github.com/tunnelctl/tunnelctl/internal/policy"
	"github.com/tunnelctl/tunnelctl/internal/roster"
	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// Why the proxy ends a tunnel.
var (
	errStopping = errors.New("the proxy is stopping")
	errRevoked  = errors.New("the user was revoked or has expired")
	errReplaced = errors.New("a newer tunnel took its place")
	errRedial   = errors.New("the path needs a new connection, with smaller packets")
	errLeft     = errors.New("the client left")
)

// A session is the proxy's side of one tunnel. It runs on its request's goroutine.
type session struct {
	proxy  *Proxy
	name   string // the user's
	client string // tells the user's devices apart
	scope  scope
	since  time.Time
	ctx    context.Context
	end    context.CancelCauseFunc
	drops  drop.Counters

	displaced []*session // to be ended once this one is accepted

	// These are set once, under proxy.mu, before any packet can find the session.
	stream carrier.Stream
	tunnel *tunnel.Tunnel

	// These are under proxy.mu.
	user       *roster.User
	seated     bool
	addresses  [lease.Families]wire.Address
	advertised []wire.Route   // by the client
	sites      []netip.Prefix // the part of that which is routed to it
	refusal    string         // why a part is not
	told       offer
}

func newSession(p *Proxy, user *roster.User, client string, scope scope) *session {
	s := &session{proxy: p, name: user.Name, user: user, client: client, scope: scope, since: time.Now()}
	s.ctx, s.end = context.WithCancelCause(context.Background())
	return s
}

func (s *session) holds(prefix netip.Prefix) bool {
	return s.addresses[lease.FamilyOf(prefix.Addr())].Prefix == prefix
}

// assigned lists the addresses that s has.
func (s *session) assigned() []wire.Address {
	return slices.DeleteFunc(slices.Clone(s.addresses[:]), func(a wire.Address) bool { return !a.Prefix.IsValid() })
}

func (s *session) prefixes() []netip.Prefix {
	prefixes := []netip.Prefix{}
	for _, a := range s.assigned() {
		prefixes = append(prefixes, a.Prefix)
	}
	return prefixes
}

func (s *session) endDisplaced() {
	for _, old := range s.displaced {
		old.end(errReplaced)
	}
	s.displaced = nil
}

// run serves an accepted request until its tunnel ends.
func (s *session) run(stream carrier.Stream, terms tunnel.Terms) {
	addresses := s.attach(stream, terms)
	s.endDisplaced()
	log := s.proxy.log
	log.Info("tunnel opened", "user", s.name, "remote", stream.RemoteAddr(), "transport", stream.Transport(), "addresses", addresses)
	err := s.tunnel.Run(s.ctx)
	if carrier.EndingOf(err) == carrier.Left {
		err = errLeft
	}
	// The error may hold a peer's words, of any length.
	reason := err.Error()
	log.Info("tunnel closed", "user", s.name, "addresses", addresses,
		"after", time.Since(s.since).Round(time.Second), "reason", reason[:min(len(reason), 200)])
}

// attach makes the tunnel, routes the addresses to it and assigns them unprompted.
func (s *session) attach(stream carrier.Stream, terms tunnel.Terms) []netip.Prefix {
	p := s.proxy
	p.mu.Lock()
	defer p.mu.Unlock()
	s.stream = stream
	s.tunnel = tunnel.New(stream, tunnel.Config{
		Terms: terms, Settings: p.rules.Load().forTunnel(), Drops: &s.drops,
		Admit: s.admit, Deliver: s.deliver, Capsule: s.capsule, Changed: s.pathChanged,
	})
	p.counted[s] = struct{}{}
	p.totals.Accepted++
	addresses := s.prefixes()
	for _, prefix := range addresses {
		p.setOwner(prefix, s)
	}
	if s.seated {
		// A client that has its addresses then has all the rest.
		s.tunnel.SendCapsules(append(s.news(), wire.AddressAssign{Addresses: s.assigned()})...)
	}
	return addresses
}

func (s *session) pathChanged() {
	if s.tunnel.Path().Redial {
		s.end(errRedial)
	}
}

// capsule ignores a client's assignments and DNS settings: the proxy needs no
// address from it, and takes no resolver from it.
func (s *session) capsule(c wire.Capsule) error {
	s.proxy.mu.Lock()
	defer s.proxy.mu.Unlock()
	if !s.seated {
		return nil
	}
	switch c := c.(type) {
	case wire.AddressRequest:
		s.answer(c.Addresses)
	case wire.RouteAdvertisement:
		return s.advertise(c.Routes)
	}
	return nil
}

// answer replies to every entry of a request (RFC 9484, section 4.7.2). A tunnel
// has one address of each family, which goes to the first entry of that family.
func (s *session) answer(requests []wire.Address) {
	var refusals []wire.Address
	var answered [lease.Families]bool
	for _, request := range requests {
		f := lease.FamilyOf(request.Prefix.Addr())
		if answered[f] || !s.addresses[f].Prefix.IsValid() {
			refusals = append(refusals, request.Refusal())
			continue
		}
		answered[f] = true
		s.addresses[f].RequestID = request.RequestID
		s.moveTo(request.Prefix.Addr())
	}
	s.tunnel.SendCapsules(wire.AddressAssign{Addresses: append(s.assigned(), refusals...)})
}

// moveTo swaps an address for wish, if that is to be had.
func (s *session) moveTo(wish netip.Addr) {
	p, now := s.proxy, time.Now()
	if !p.pool.Claim(s.name, wish, now) {
		return
	}
	held := &s.addresses[lease.FamilyOf(wish)].Prefix
	p.setOwner(*held, nil)
	p.pool.Release(held.Addr(), now)
	*held = policy.Single(wish)
	p.setOwner(*held, s)
	p.leasesChanged.Raise()
}
