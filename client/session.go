package client

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wake"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

const (
	// openTimeout bounds the wait for the response, and then for an address.
	openTimeout = 5 * time.Second
	// routesDelay is how long routes may lag behind addresses before the tunnel
	// comes up without them. A proxy need not advertise any.
	routesDelay = 250 * time.Millisecond
	// settleDelay lets the capsules that came with the routes be read, so that DNS
	// is in force when the tunnel is said to be up.
	settleDelay = 2 * time.Millisecond
	// refreshPeriod is how often a busy tunnel asks for Transport-Info.
	refreshPeriod = 5 * time.Second
)

// A wish is what a new session should start from.
type wish struct {
	addresses []netip.Prefix // those of the session before
	settings  tunnel.Settings
}

// A session is one tunnel on one connection.
type session struct {
	link
	tunnel *tunnel.Tunnel
	// sites are the networks behind this host that the proxy takes.
	sites []netip.Prefix
	// scope is the prefix that the request was limited to, if any.
	scope netip.Prefix

	end     context.CancelFunc
	updated wake.Signal // the grant or the path has changed
	done    chan struct{}
	err     error // valid once done is closed

	proxyInfo atomic.Pointer[wire.TransportInfo]

	mu       sync.Mutex
	granted  grant
	requests addressRequests
}

// openSession asks for a tunnel, and returns once that has an address. The
// session owns l, which is closed after an error.
func (c *Client) openSession(ctx context.Context, l link, w wish) (*session, error) {
	stream, terms, response, err := c.request(ctx, l, w)
	if err != nil {
		_ = l.Close()
		return nil, l.explain(err)
	}
	s := &session{
		link: l, sites: acceptedSites(c.plan.Advertise, response), scope: c.plan.scope.Prefix,
		updated: wake.New(), done: make(chan struct{}),
	}
	s.proxyInfo.Store(terms.Peer)
	s.tunnel = tunnel.New(stream, tunnel.Config{
		Terms: terms, Settings: w.settings, Drops: c.drops,
		Admit: c.port.admit, Deliver: c.port.write, Capsule: s.handle, Changed: s.updated.Raise,
	})
	opening := []wire.Capsule{s.requests.first(w.addresses, s.scope)}
	if len(s.sites) > 0 {
		opening = append(opening, wire.RouteAdvertisement{Routes: wire.Routes(s.sites, 0)})
	}
	s.tunnel.SendCapsules(opening...)

	life, end := context.WithCancel(context.Background())
	s.end = end
	c.board.track(s)
	c.workers.Go(func() {
		s.err = s.tunnel.Run(life)
		end()
		close(s.done)
		c.board.retire(s)
		_ = l.Close()
	})
	if terms.Extensions&tunnel.TransportInfo != 0 && l.Transport() != carrier.H1 {
		c.workers.Go(func() { s.refreshInfo(life, c.plan.header) })
	}
	if err := s.awaitGrant(ctx); err != nil {
		end()
		return nil, err
	}
	return s, nil
}

func (c *Client) request(ctx context.Context, l link, w wish) (carrier.Stream, tunnel.Terms, http.Header, error) {
	timeout := openTimeout
	if c.plan.scope.Host != "" {
		timeout *= 3 // the proxy resolves the name first (RFC 9484, section 4.1)
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	header := c.plan.header.Clone()
	tunnel.Offer(header, c.plan.extensions, l.Transport(), l.Info())
	header.Set(wire.HeaderClient, c.id)
	if len(w.addresses) > 0 {
		wire.SetPrefixes(header, wire.HeaderAddresses, w.addresses)
	}
	stream, response, err := l.Connect(ctx, l.endpoint.url, header)
	if err != nil {
		return nil, tunnel.Terms{}, nil, err
	}
	terms, err := tunnel.Agreed(header, response.Header)
	if err != nil {
		stream.Close(carrier.Malformed)
	}
	return stream, terms, response.Header, err
}

// acceptedSites returns the parts of the sites that the proxy grants. One that
// does not say is offered them all, and keeps what it likes.
func acceptedSites(sites []netip.Prefix, response http.Header) (accepted []netip.Prefix) {
	routes := wire.Routes(sites, 0)
	if grants, present := wire.Prefixes(response, wire.HeaderGrants); present {
		routes = wire.IntersectRoutes(routes, grants[:min(len(grants), maxSites)])
	}
	for _, r := range routes {
		accepted = append(accepted, r.Prefixes()...)
	}
	return accepted
}

// awaitGrant needs no answer to the request for addresses: some proxies only assign unprompted.
func (s *session) awaitGrant(ctx context.Context) error {
	timeout := time.After(openTimeout)
	var lag <-chan time.Time
	for {
		s.mu.Lock()
		g, refused := s.granted, s.requests.allAnswered()
		s.mu.Unlock()
		switch {
		case len(g.addresses) > 0 && g.said&saidRoutes != 0:
			pause(ctx, settleDelay, s.done)
			return nil
		case len(g.addresses) > 0 && lag == nil:
			lag, timeout = time.After(routesDelay), nil
		case len(g.addresses) == 0 && refused:
			return errNoAddress(s.endpoint)
		}
		select {
		case <-s.updated:
		case <-lag:
			return nil
		case <-timeout:
			return errNoAddress(s.endpoint)
		case <-s.done:
			return explainEnd(s.endpoint, s.err)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func errNoAddress(e *endpoint) error {
	return failure(ErrRefused, "the proxy at %v assigned no usable address; its pool may be full, so tell its operator", e)
}

// handle takes the proxy's capsules.
func (s *session) handle(capsule wire.Capsule) error {
	if request, ok := capsule.(wire.AddressRequest); ok {
		// Each entry needs an answer (RFC 9484, section 4.7.2), and a client has nothing to give.
		refusals := slices.Clone(request.Addresses)
		for i := range refusals {
			refusals[i] = refusals[i].Refusal()
		}
		s.tunnel.SendCapsules(wire.AddressAssign{Addresses: refusals})
		return nil
	}
	var again []wire.Address
	s.mu.Lock()
	err := s.granted.update(capsule, s.scope)
	if assign, ok := capsule.(wire.AddressAssign); ok {
		again = s.requests.answered(assign)
	}
	s.mu.Unlock()
	if len(again) > 0 {
		s.tunnel.SendCapsules(wire.AddressRequest{Addresses: again})
	}
	s.updated.Raise()
	return err
}

func (s *session) grant() grant {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.granted
}

// refreshInfo swaps Transport-Info with the proxy by HEAD requests, as the draft
// suggests, but only while packets flow: an idle tunnel is to stay quiet.
func (s *session) refreshInfo(ctx context.Context, credentials http.Header) {
	var seen uint64
	for {
		if pause(ctx, refreshPeriod, nil); ctx.Err() != nil {
			return
		}
		stats := s.tunnel.Stats()
		packets := stats.TxPackets + stats.RxPackets
		if packets == seen || stats.Stalled {
			continue
		}
		seen = packets
		header := credentials.Clone()
		header.Set("Cache-Control", "no-cache, no-store")
		wire.SetTransportInfo(header, s.Info())
		bounded, cancel := context.WithTimeout(ctx, refreshPeriod)
		response, err := s.Head(bounded, s.endpoint.url, header)
		cancel()
		if errors.Is(err, errors.ErrUnsupported) {
			return
		}
		if err != nil {
			continue
		}
		if info := wire.LatestTransportInfo(response.Header); info != nil {
			s.proxyInfo.Store(info)
		}
	}
}
