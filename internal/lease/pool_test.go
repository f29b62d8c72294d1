package lease

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"
)

var start = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

// model is a pool as a list of every address, with the rules spelled out.
type model []slot

type slot struct {
	addr   netip.Addr
	user   string // empty if nobody has it
	active bool
	used   time.Time
}

func newModel(pools []netip.Prefix) (m model) {
	for _, pool := range pools {
		for a := pool.Addr().Next().Next(); pool.Contains(a); a = a.Next() {
			if a.Is6() || pool.Contains(a.Next()) {
				m = append(m, slot{addr: a})
			}
		}
	}
	slices.SortFunc(m, func(a, b slot) int { return a.addr.Compare(b.addr) })
	return m
}

func (m model) at(addr netip.Addr) *slot {
	if i := slices.IndexFunc(m, func(s slot) bool { return s.addr == addr }); i >= 0 {
		return &m[i]
	}
	return nil
}

// choices lists what Acquire may return.
func (m model) choices(user string, f Family) (addrs []netip.Addr) {
	idle := slices.DeleteFunc(slices.Clone(m), func(s slot) bool { return s.active || FamilyOf(s.addr) != f })
	slices.SortFunc(idle, func(a, b slot) int { return a.used.Compare(b.used) })
	for _, s := range slices.Backward(idle) {
		switch s.user {
		case user:
			return []netip.Addr{s.addr}
		case "":
			addrs = append(addrs, s.addr)
		}
	}
	if addrs == nil && len(idle) > 0 {
		return []netip.Addr{idle[0].addr}
	}
	return addrs
}

func (m model) snapshot(now time.Time) (leases []Lease) {
	for i, s := range m {
		switch {
		case s.active:
			leases = append(leases, Lease{Addr: s.addr, User: s.user, Used: now})
		case s.user != "" && now.Sub(s.used) < lifetime:
			leases = append(leases, Lease{Addr: s.addr, User: s.user, Used: s.used})
		default:
			m[i] = slot{addr: s.addr}
		}
	}
	return leases
}

func TestPoolAgainstModel(t *testing.T) {
	pools := prefixes("10.0.0.0/29", "10.0.1.252/30", "fd00::/125", "fd00::ffff:fff8/126")
	var everywhere []netip.Addr // with the reserved addresses, and one outside
	for _, pool := range pools {
		for a := pool.Addr(); pool.Contains(a.Prev()) || pool.Contains(a); a = a.Next() {
			everywhere = append(everywhere, a)
		}
	}
	full, evicted := 0, 0
	for seed := range uint64(100) {
		r, now := rand.New(rand.NewPCG(seed, 0)), start
		pool, m := NewPool(pools, [32]byte{byte(seed)}), newModel(pools)
		for step := range 400 {
			now = now.Add(time.Second + time.Duration(r.Int64N(int64(lifetime/20))))
			user, addr := fmt.Sprint("user", r.IntN(6)), everywhere[r.IntN(len(everywhere))]
			s := m.at(addr)
			switch op := r.IntN(20); {
			case op < 4:
				choices := m.choices(user, FamilyOf(addr))
				got, err := pool.Acquire(user, FamilyOf(addr), now)
				if choices == nil && errors.Is(err, errFull) {
					full++
					continue
				}
				if !slices.Contains(choices, got) {
					t.Fatalf("seed %d, step %d: Acquire(%s) = %v, %v; want one of %v", seed, step, user, got, err, choices)
				}
				if owner := m.at(got).user; owner != "" && owner != user {
					evicted++
				}
				*m.at(got) = slot{got, user, true, now}
			case op < 7:
				want := s != nil && !s.active && (s.user == "" || s.user == user || now.Sub(s.used) >= lifetime)
				if got := pool.Claim(user, addr, now); got != want {
					t.Fatalf("seed %d, step %d: Claim(%s, %v) = %t with %+v", seed, step, user, addr, got, s)
				} else if got {
					*s = slot{addr, user, true, now}
				}
			case op < 19:
				if s != nil && s.active {
					pool.Release(addr, now)
					s.active, s.used = false, now
				}
			default:
				got, want := pool.Snapshot(now), m.snapshot(now)
				if !slices.Equal(got, want) {
					t.Fatalf("seed %d, step %d: Snapshot = %v, want %v", seed, step, got, want)
				}
				if !slices.ContainsFunc(m, func(s slot) bool { return s.active }) { // a restart changes nothing
					pool = NewPool(pools, pool.secret)
					pool.Restore(got)
				}
			}
		}
	}
	if full == 0 || evicted == 0 {
		t.Errorf("the pool was full %d times and took back %d addresses: the test misses a case", full, evicted)
	}
}

func TestEveryAddressOfAPoolCanBeHad(t *testing.T) {
	pool, seen := NewPool(prefixes("10.0.0.0/22"), [32]byte{}), map[netip.Addr]bool{}
	for range 1021 {
		addr, err := pool.Acquire("one user", IPv4, start)
		if err != nil || seen[addr] {
			t.Fatalf("after %d addresses: %v, %v", len(seen), addr, err)
		}
		seen[addr] = true
	}
	if addr, err := pool.Acquire("another", IPv4, start); !errors.Is(err, errFull) {
		t.Errorf("a full pool gave %v, %v", addr, err)
	}
}

func TestPoolsWithOneSecretAgreeWhateverTheOrder(t *testing.T) {
	pools, users := prefixes("100.96.0.0/16", "fd00::/48"), []string{"a", "b", "c", "d"}
	for f := range Families {
		one, two, want := NewPool(pools, [32]byte{1}), NewPool(pools, [32]byte{1}), map[string]netip.Addr{}
		for _, user := range users {
			want[user], _ = one.Acquire(user, f, start)
		}
		for _, user := range slices.Backward(users) {
			if got, _ := two.Acquire(user, f, start); got != want[user] || !pools[f].Contains(got) {
				t.Errorf("%s has %v at one proxy and %v at the other", user, want[user], got)
			}
		}
	}
}

func TestOneUserCannotHoardAddresses(t *testing.T) {
	pool, addr := NewPool(prefixes("10.0.0.0/16"), [32]byte{}), netip.MustParseAddr("10.0.0.2")
	for range 1000 {
		pool.Claim("greedy", addr, start)
		pool.Release(addr, start)
		addr = addr.Next()
	}
	if n := len(pool.Snapshot(start)); n != maxIdlePerUser {
		t.Errorf("%d addresses are kept, want %d", n, maxIdlePerUser)
	}
}

func TestRestoreSkipsWhatThePoolLacks(t *testing.T) {
	kept := Lease{Addr: netip.MustParseAddr("10.0.0.9"), User: "kept", Used: start}
	pool := NewPool(prefixes("10.0.0.0/24"), [32]byte{})
	pool.Restore([]Lease{{}, kept, {Addr: kept.Addr, User: "twice", Used: start}, {Addr: netip.MustParseAddr("10.0.1.9"), Used: start}})
	if got := pool.Snapshot(start); !slices.Equal(got, []Lease{kept}) {
		t.Errorf("restored %v", got)
	}
}

func TestCheckPrefixes(t *testing.T) {
	for list, want := range map[string]string{
		"10.0.0.0/30 fd00::/126 10.1.0.0/16": "",
		"10.0.0.0/31":                        "no room",
		"fd00::1/128":                        "no room",
		"10.0.0.1/24":                        "not a network prefix",
		"10.0.0.0/8 10.1.0.0/16":             "overlap",
		"0.0.0.0/0":                          "unicast",
		"127.0.0.0/24":                       "unicast",
		"fe80::/64":                          "unicast",
	} {
		err := CheckPrefixes(prefixes(strings.Fields(list)...))
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", list, err, want)
		}
	}
}
