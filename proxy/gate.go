package proxy

import (
	"hash/maphash"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const (
	// gateBuckets bounds the gate's memory: sources that hash alike share an allowance.
	gateBuckets = 4096
	// burstSeconds of a source's allowance can be spent at once.
	burstSeconds = 10
)

// gate limits how fast connections are opened.
type gate struct {
	mu       sync.Mutex
	seed     maphash.Seed
	rate     int
	sources  map[uint64]*rate.Limiter
	unproven *rate.Limiter
}

func (g *gate) setRate(perSecond int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.rate == perSecond {
		return
	}
	g.seed, g.rate, g.sources = maphash.MakeSeed(), perSecond, map[uint64]*rate.Limiter{}
	// This is below one source's rate, so that forged packets cannot use up the
	// allowance of the address that they claim.
	g.unproven = rate.NewLimiter(rate.Limit(perSecond)/4, perSecond)
}

// wantsRetry says whether the next QUIC client must first prove its address (RFC 9000, section 8.1.2).
func (g *gate) wantsRetry() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return !g.unproven.Allow()
}

// allows counts a connection from an IPv4 address or an IPv6 /64.
func (g *gate) allows(source netip.Addr, now time.Time) bool {
	network, _ := source.Prefix(min(source.BitLen(), 64))
	g.mu.Lock()
	defer g.mu.Unlock()
	bucket := maphash.Comparable(g.seed, network) % gateBuckets
	if g.sources[bucket] == nil {
		g.sources[bucket] = rate.NewLimiter(rate.Limit(g.rate), burstSeconds*g.rate)
	}
	return g.sources[bucket].AllowN(now, 1)
}

func (p *Proxy) admitConn(remote netip.AddrPort) bool {
	allowed := p.gate.allows(remote.Addr(), time.Now())
	if !allowed {
		p.noteRefusal("handshake_rate", "remote", remote)
	}
	return allowed
}
