package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// resolutionDelay and attemptDelay are those of RFC 8305, section 8.
	resolutionDelay = 50 * time.Millisecond
	attemptDelay    = 250 * time.Millisecond
	// staleDelay is how long a resolver gets before its last answer is tried.
	staleDelay = 300 * time.Millisecond
	// maxPerFamily bounds the addresses of one name that are tried.
	maxPerFamily = 8
)

// lookupError means that a name gave no address.
type lookupError struct {
	host  string
	cause error
}

func (e *lookupError) Error() string {
	if dns, ok := errors.AsType[*net.DNSError](e.cause); ok {
		return fmt.Sprintf("cannot resolve %s: %s", e.host, dns.Err)
	}
	if e.cause == nil || isTimeout(e.cause) {
		return fmt.Sprintf("cannot resolve %s: no answer", e.host)
	}
	return fmt.Sprintf("cannot resolve %s: %v", e.host, e.cause)
}

// A resolver finds the addresses of proxies, and remembers the one that last
// worked: the network that a laptop wakes up on may have no DNS yet.
type resolver struct {
	lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)

	mu   sync.Mutex
	last map[string]netip.Addr // by the names in the Config
}

func (r *resolver) remember(host string, addr netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.last[host] = addr
}

func (r *resolver) recall(host string) netip.Addr {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.last[host]
}

// An answer is a batch of addresses to try, or why there is none.
type answer struct {
	addrs []netip.Addr
	err   error
}

// resolve delivers the addresses of host as they come, and then closes the channel.
func (r *resolver) resolve(ctx context.Context, host string) <-chan answer {
	answers := make(chan answer, 3)
	if addr, err := netip.ParseAddr(host); err == nil {
		answers <- answer{addrs: []netip.Addr{addr.Unmap()}}
		close(answers)
		return answers
	}
	ask := func(network string) answer {
		addrs, err := r.lookup(ctx, network, host)
		return answer{addrs[:min(len(addrs), maxPerFamily)], err}
	}
	var found atomic.Bool
	done6, done := make(chan struct{}), make(chan struct{})
	deliver := func(a answer) {
		if len(a.addrs) > 0 {
			found.Store(true)
		}
		answers <- a
	}
	go func() {
		defer close(done6)
		deliver(ask("ip6"))
	}()
	go func() {
		defer close(done)
		a := ask("ip4")
		pause(ctx, resolutionDelay, done6)
		deliver(a)
		<-done6
	}()
	go func() {
		defer close(answers)
		pause(ctx, staleDelay, done)
		if last := r.recall(host); last.IsValid() && !found.Load() {
			answers <- answer{addrs: []netip.Addr{last}}
		}
		<-done
	}()
	return answers
}

// pause waits for d, for ctx to end or for early to be closed.
func pause(ctx context.Context, d time.Duration, early <-chan struct{}) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-early:
	case <-timer.C:
	case <-ctx.Done():
	}
}

// candidates hands out each address once, in alternating families (RFC 8305, section 4).
type candidates struct {
	waiting, tried []netip.Addr
}

func (c *candidates) add(addrs []netip.Addr) {
	for _, addr := range addrs {
		if addr = addr.Unmap(); !slices.Contains(c.waiting, addr) && !slices.Contains(c.tried, addr) {
			c.waiting = append(c.waiting, addr)
		}
	}
}

func (c *candidates) next() netip.Addr {
	want6 := len(c.tried) == 0 || c.tried[len(c.tried)-1].Is4()
	i := max(0, slices.IndexFunc(c.waiting, func(a netip.Addr) bool { return a.Is6() == want6 }))
	addr := c.waiting[i]
	c.waiting, c.tried = slices.Delete(c.waiting, i, i+1), append(c.tried, addr)
	return addr
}

// raceAddresses dials the addresses of host one after another without waiting
// for failures, and returns the first connection (RFC 8305).
func raceAddresses[C io.Closer](ctx context.Context, r *resolver, host string, dial func(context.Context, netip.Addr) (C, error)) (C, error) {
	type outcome struct {
		addr netip.Addr
		conn C
		err  error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var (
		list               candidates
		outcomes           = make(chan outcome)
		answers            = r.resolve(ctx, host)
		wait               <-chan time.Time // nil when the next dial may start
		running            int
		dialErr, lookupErr error
	)
	for answers != nil || running > 0 || len(list.waiting) > 0 {
		if wait == nil && len(list.waiting) > 0 {
			o := outcome{addr: list.next()}
			running, wait = running+1, time.After(attemptDelay)
			go func() {
				o.conn, o.err = dial(ctx, o.addr)
				outcomes <- o
			}()
		}
		select {
		case <-wait:
			wait = nil
		case a, more := <-answers:
			if list.add(a.addrs); !more {
				answers = nil
			} else if a.err != nil {
				lookupErr = a.err
			}
		case o := <-outcomes:
			if running--; o.err != nil {
				if wait = nil; dialErr == nil || reach(o.err) > reach(dialErr) {
					dialErr = o.err
				}
				continue
			}
			cancel()
			go func() {
				for range running {
					if late := <-outcomes; late.err == nil {
						_ = late.conn.Close()
					}
				}
			}()
			r.remember(host, o.addr)
			return o.conn, nil
		}
	}
	var none C
	if dialErr == nil {
		return none, &lookupError{host, lookupErr}
	}
	return none, dialErr
}

// reach says how far a failed dial got. A family that the host lacks says least
// about the proxy, and an answer most.
func reach(err error) int {
	switch {
	case errors.Is(err, syscall.ENETUNREACH), errors.Is(err, syscall.EADDRNOTAVAIL), errors.Is(err, syscall.EAFNOSUPPORT):
		return 0
	case isTimeout(err):
		return 1
	}
	return 2
}
