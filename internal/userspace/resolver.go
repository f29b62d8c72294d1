package userspace

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/dns/dnsmessage"
)

const (
	maxCached = 1024
	maxTTL    = time.Hour
	// emptyTTL is how long the lack of a record is remembered.
	emptyTTL = 5 * time.Second
	// familyWait is how long an answer for one family waits for the other's (RFC 8305 §3).
	familyWait = 50 * time.Millisecond
)

// resolver is a stub resolver that asks only through the tunnel. Go's own would
// follow the host's search domains and name service order, and waits 5 s before
// it repeats a lost query.
type resolver struct {
	dial dialFunc

	mu      sync.Mutex
	servers []netip.Addr
	search  []string
	cache   map[question]answer
}

type dialFunc func(ctx context.Context, protocol string, to netip.AddrPort) (net.Conn, error)

type question struct {
	name string // in lower case, with the final dot
	kind dnsmessage.Type
}

type answer struct {
	addrs   []netip.Addr
	expires time.Time
}

func newResolver(dial dialFunc) *resolver { return &resolver{dial: dial, cache: map[question]answer{}} }

func (r *resolver) configure(servers []netip.Addr, search []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(servers, r.servers) {
		r.cache = map[question]answer{} // queries in flight keep the old one
	}
	r.servers, r.search = servers, search
}

// lookup returns at least one address, with the families taking turns, or a *net.DNSError.
func (r *resolver) lookup(ctx context.Context, host string, want4, want6 bool) ([]netip.Addr, error) {
	if !validName(host) {
		return nil, &net.DNSError{Err: "not a host name", Name: strings.ToValidUTF8(strings.Map(printable, host), "?"), IsNotFound: true}
	}
	var kinds []dnsmessage.Type
	if want4 {
		kinds = append(kinds, dnsmessage.TypeA)
	}
	if want6 {
		kinds = append(kinds, dnsmessage.TypeAAAA)
	}
	for _, name := range r.candidates(strings.ToLower(host)) {
		addrs, err := r.lookupName(ctx, name, kinds)
		if len(addrs) > 0 {
			return addrs, nil
		}
		if err != nil {
			return nil, &net.DNSError{Err: err.Error(), UnwrapErr: err, Name: host, IsTimeout: errors.Is(err, context.DeadlineExceeded)}
		}
	}
	return nil, &net.DNSError{Err: "no such host", Name: host, IsNotFound: true}
}

func printable(c rune) rune {
	if c < ' ' || c > '~' {
		return '?'
	}
	return c
}

// candidates applies the search domains, first if host has no dot and else last.
func (r *resolver) candidates(host string) []string {
	if strings.HasSuffix(host, ".") {
		return []string{host}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	var names []string
	for _, domain := range r.search {
		if name := host + "." + strings.ToLower(strings.TrimSuffix(domain, ".")) + "."; validName(name) {
			names = append(names, name)
		}
	}
	if strings.Contains(host, ".") || host == "localhost" {
		return append([]string{host + "."}, names...)
	}
	return append(names, host+".")
}

func (r *resolver) lookupName(ctx context.Context, name string, kinds []dnsmessage.Type) ([]netip.Addr, error) {
	type result struct {
		addrs []netip.Addr
		err   error
	}
	results := make(chan result, len(kinds))
	for _, kind := range kinds {
		go func() {
			addrs, err := r.resolve(ctx, question{name, kind})
			results <- result{addrs, err}
		}()
	}
	var (
		v4, v6 []netip.Addr
		failed error
		enough <-chan time.Time
	)
	for range kinds {
		select {
		case <-enough:
		case res := <-results:
			if failed = cmp.Or(failed, res.err); len(res.addrs) == 0 {
				continue
			}
			if enough = time.After(familyWait); res.addrs[0].Is4() {
				v4 = res.addrs
			} else {
				v6 = res.addrs
			}
		}
	}
	// IPv4 leads: a proxy assigns IPv6 whether or not its own network has it, and
	// UDP has no handshake to find that out.
	var addrs []netip.Addr
	for i := range max(len(v4), len(v6)) {
		for _, family := range [][]netip.Addr{v4, v6} {
			if i < len(family) {
				addrs = append(addrs, family[i])
			}
		}
	}
	return addrs, failed
}

func (r *resolver) resolve(ctx context.Context, q question) ([]netip.Addr, error) {
	if strings.HasSuffix("."+q.name, ".localhost.") { // RFC 6761 §6.3
		if q.kind == dnsmessage.TypeA {
			return []netip.Addr{loopback4}, nil
		}
		return []netip.Addr{netip.IPv6Loopback()}, nil
	}
	r.mu.Lock()
	servers, cache := r.servers, r.cache
	known := cache[q]
	r.mu.Unlock()
	if time.Now().Before(known.expires) {
		return known.addrs, nil
	}
	addrs, ttl, err := query(ctx, r.dial, servers, q)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for victim := range cache {
		if len(cache) < maxCached {
			break
		}
		delete(cache, victim)
	}
	cache[q] = answer{addrs, time.Now().Add(ttl)}
	return addrs, nil
}
