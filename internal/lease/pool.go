// Package lease hands out the addresses of a proxy's pools, and remembers who
// had which.
package lease

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"
)

const (
	// lifetime is how long an unused address is kept for its last user.
	lifetime = 30 * 24 * time.Hour
	// maxIdlePerUser keeps one user from hoarding addresses by asking for ever new ones.
	maxIdlePerUser = 128
	// maxSpan bounds the part of a large prefix that addresses are picked from.
	maxSpan = 1 << 32
	// hashedTries is how many addresses of a user's own sequence are tried before a scan.
	hashedTries = 128
)

// errFull means that every address of a family is in use.
var errFull = errors.New("the address pool is full")

// Family is an IP version, as an index.
type Family uint8

// The families.
const (
	IPv4 Family = iota
	IPv6
	Families
)

// FamilyOf returns the family of addr.
func FamilyOf(addr netip.Addr) Family {
	if addr.Is4() {
		return IPv4
	}
	return IPv6
}

// Gateway returns the proxy's own address in a pool.
func Gateway(pool netip.Prefix) netip.Addr { return pool.Addr().Next() }

// Lease ties an address to a user.
type Lease struct {
	Addr netip.Addr `json:"address"`
	User string     `json:"user"`
	Used time.Time  `json:"used"` // when it was last in use

	active bool
}

// Pool is the addresses of one proxy. It is not safe for concurrent use.
//
// A user's new addresses follow a sequence that depends only on the name and
// the secret. So proxies that share a key, and nothing else, seldom give one
// address to two users, and can let a client bring its address along.
type Pool struct {
	prefixes [Families][]netip.Prefix
	size     [Families]uint64
	secret   [32]byte

	leases map[netip.Addr]*Lease
	leased [Families]uint64
	idle   map[string][]*Lease // by user, the longest unused first
}

// CheckPrefixes says why prefixes cannot be pools, if they cannot.
func CheckPrefixes(prefixes []netip.Prefix) error {
	for i, p := range prefixes {
		switch {
		case !p.IsValid() || p != p.Masked() || p.Addr().Is4In6():
			return fmt.Errorf("pool %s is not a network prefix", p)
		case p.Addr().BitLen()-p.Bits() < 2:
			return fmt.Errorf("pool %s has no room for the proxy and a client; use a /%d or larger", p, p.Addr().BitLen()-2)
		case !Gateway(p).IsGlobalUnicast() || p.Bits() < 8:
			return fmt.Errorf("pool %s is not a range of unicast addresses; use a private one such as 10.8.0.0/24", p)
		}
		if j := slices.IndexFunc(prefixes[:i], p.Overlaps); j >= 0 {
			return fmt.Errorf("pools %s and %s overlap", prefixes[j], p)
		}
	}
	return nil
}

// NewPool returns an empty pool of prefixes that CheckPrefixes accepts.
func NewPool(prefixes []netip.Prefix, secret [32]byte) *Pool {
	p := &Pool{secret: secret, leases: map[netip.Addr]*Lease{}, idle: map[string][]*Lease{}}
	for _, prefix := range prefixes {
		f := FamilyOf(prefix.Addr())
		p.prefixes[f] = append(p.prefixes[f], prefix)
		p.size[f] += span(prefix)
	}
	return p
}

// Has reports whether there are addresses of a family.
func (p *Pool) Has(f Family) bool { return p.size[f] > 0 }

// Acquire gives user an address of a family that the pool has: the one that the
// user had last, or else a new one, or else the one unused for longest.
func (p *Pool) Acquire(user string, f Family, now time.Time) (netip.Addr, error) {
	addr, found := p.lastUsed(user, f)
	if !found {
		if p.leased[f] == p.size[f] && !p.evict(f) {
			return netip.Addr{}, errFull
		}
		addr = p.unleased(user, f)
	}
	p.activate(user, addr, now)
	return addr, nil
}

// Claim gives user a certain address, unless it is in use or kept for another.
func (p *Pool) Claim(user string, addr netip.Addr, now time.Time) bool {
	l := p.leases[addr]
	if !p.contains(addr) || l != nil && (l.active || l.User != user && now.Sub(l.Used) < lifetime) {
		return false
	}
	p.activate(user, addr, now)
	return true
}

// Release ends the use of an address, which stays kept for its user.
func (p *Pool) Release(addr netip.Addr, now time.Time) {
	l := p.leases[addr]
	l.active, l.Used = false, now
	p.idle[l.User] = append(p.idle[l.User], l)
	if idle := p.idle[l.User]; len(idle) > maxIdlePerUser {
		p.forget(idle[0])
	}
}

// Snapshot forgets the leases that have run out, and returns the others in the
// order of their addresses.
func (p *Pool) Snapshot(now time.Time) []Lease {
	leases := make([]Lease, 0, len(p.leases))
	for _, l := range p.leases {
		if l.active {
			l.Used = now
		}
		if now.Sub(l.Used) < lifetime {
			leases = append(leases, Lease{Addr: l.Addr, User: l.User, Used: l.Used})
		} else {
			p.forget(l)
		}
	}
	slices.SortFunc(leases, func(a, b Lease) int { return a.Addr.Compare(b.Addr) })
	return leases
}

// Restore keeps the addresses of a Snapshot for their users, as far as the pool still has them.
func (p *Pool) Restore(leases []Lease) {
	byUse := func(a, b Lease) int { return a.Used.Compare(b.Used) }
	for _, l := range slices.SortedStableFunc(slices.Values(leases), byUse) {
		if p.Claim(l.User, l.Addr, l.Used) {
			p.Release(l.Addr, l.Used)
		}
	}
}

func (p *Pool) activate(user string, addr netip.Addr, now time.Time) {
	if old := p.leases[addr]; old != nil {
		p.forget(old)
	}
	p.leases[addr] = &Lease{Addr: addr, User: user, Used: now, active: true}
	p.leased[FamilyOf(addr)]++
}

func (p *Pool) forget(l *Lease) {
	delete(p.leases, l.Addr)
	p.leased[FamilyOf(l.Addr)]--
	p.idle[l.User] = slices.DeleteFunc(p.idle[l.User], func(other *Lease) bool { return other == l })
	if len(p.idle[l.User]) == 0 {
		delete(p.idle, l.User)
	}
}

func (p *Pool) lastUsed(user string, f Family) (netip.Addr, bool) {
	for _, l := range slices.Backward(p.idle[user]) {
		if FamilyOf(l.Addr) == f {
			return l.Addr, true
		}
	}
	return netip.Addr{}, false
}

func (p *Pool) evict(f Family) bool {
	var oldest *Lease
	for _, idle := range p.idle {
		for _, l := range idle {
			if FamilyOf(l.Addr) == f && (oldest == nil || l.Used.Before(oldest.Used)) {
				oldest = l
			}
		}
	}
	if oldest != nil {
		p.forget(oldest)
	}
	return oldest != nil
}

// unleased finds an address that nobody has. There must be one.
func (p *Pool) unleased(user string, f Family) netip.Addr {
	var index uint64
	for try := 0; ; try++ {
		if try < hashedTries {
			sum := sha256.Sum256(slices.Concat(p.secret[:], []byte{byte(try)}, []byte(user)))
			index = binary.BigEndian.Uint64(sum[:])
		}
		index = (index + 1) % p.size[f]
		if addr := p.nth(f, index); p.leases[addr] == nil {
			return addr
		}
	}
}

func (p *Pool) nth(f Family, index uint64) netip.Addr {
	prefixes := p.prefixes[f]
	for ; index >= span(prefixes[0]); prefixes = prefixes[1:] {
		index -= span(prefixes[0])
	}
	return clientAddr(prefixes[0], index)
}

func (p *Pool) contains(addr netip.Addr) bool {
	return slices.ContainsFunc(p.prefixes[FamilyOf(addr)], func(prefix netip.Prefix) bool {
		return prefix.Contains(addr) && !addr.Less(clientAddr(prefix, 0)) && !clientAddr(prefix, span(prefix)-1).Less(addr)
	})
}

// span counts a prefix's addresses less the network's, the gateway's and IPv4's broadcast address.
func span(prefix netip.Prefix) uint64 {
	size := uint64(maxSpan)
	if hostBits := prefix.Addr().BitLen() - prefix.Bits(); hostBits < 32 {
		size = 1 << hostBits
	}
	if prefix.Addr().Is4() {
		return size - 3
	}
	return size - 2
}

func clientAddr(prefix netip.Prefix, index uint64) netip.Addr {
	b := prefix.Addr().AsSlice()
	low := b[len(b)-4:]
	binary.BigEndian.PutUint32(low, binary.BigEndian.Uint32(low)+uint32(index)+2)
	addr, _ := netip.AddrFromSlice(b)
	return addr
}
