package pmtu

import (
	"math/rand/v2"
	"testing"
	"time"
)

const (
	base, ceiling = 1176, 1428
	rtt           = 20 * time.Millisecond
)

// A path is the model: it carries sizes up to mtu, but for random loss.
type path struct {
	*Search
	random *rand.Rand
	now    time.Duration
	mtu    int
	loss   float64
	silent bool // lost probes show only by the timer
	probes int
}

func newPath(seed uint64, mtu int) *path {
	return &path{Search: New(base, ceiling), random: rand.New(rand.NewPCG(seed, 0)), mtu: mtu}
}

func (p *path) carries(size int) bool { return size <= p.mtu && p.random.Float64() >= p.loss }

// run sends one full-sized packet, and any probe, in each round trip.
func (p *path) run(length time.Duration) {
	for end := p.now + length; p.now < end; {
		size, due := 0, p.now >= p.Deadline()
		if due {
			size = p.Probe(p.now)
		}
		p.now += rtt
		if size > 0 {
			if p.probes++; p.carries(size) {
				p.ProbeAcked(p.now, size)
			} else if !p.silent {
				p.ProbeLost(p.now, size)
			}
		}
		if p.carries(p.Size()) {
			p.Delivered(p.Size())
		} else {
			p.Lost(p.now)
		}
	}
}

func (p *path) require(t *testing.T, why string) {
	t.Helper()
	if best := min(p.mtu, ceiling); p.Size() > best || p.Size() <= best-resolution || p.State() != SearchComplete {
		t.Fatalf("%s: the size is %d in state %v, on a path of %d", why, p.Size(), p.State(), p.mtu)
	}
}

func TestFindsEveryMTU(t *testing.T) {
	for mtu := base; mtu < ceiling+10; mtu++ {
		p := newPath(1, mtu)
		p.run(time.Second)
		p.require(t, "with news of losses")
		p = newPath(1, mtu)
		p.silent = true
		p.run(2 * time.Minute)
		p.require(t, "by the timer")
	}
}

// RFC 8899, sections 4.3 and 5.2.
func TestFollowsAChangingPath(t *testing.T) {
	for seed := range uint64(50) {
		p := newPath(seed, 0)
		p.loss = 0.05
		for range 20 {
			before := p.Size()
			p.mtu = base + p.random.IntN(300)
			if p.run(3 * time.Second); p.Size() > p.mtu {
				t.Fatalf("seed %d: still at %d on a path of %d", seed, p.Size(), p.mtu)
			}
			if p.mtu > before {
				p.run(lastRaise)
			}
			p.require(t, "after a change")
		}
	}
}

// RFC 8899, section 3: loss from other causes is tolerated.
func TestRandomLossIsNoBlackHole(t *testing.T) {
	p := newPath(1, 1400)
	p.run(time.Second)
	p.loss = 0.1
	for range 3000 {
		p.run(100 * time.Millisecond)
		p.require(t, "under loss")
	}
}

// RFC 8899, section 5.2.
func TestErrorStateAndTheWayBack(t *testing.T) {
	p := newPath(1, 1500)
	p.run(time.Second)
	p.mtu = 500
	if p.run(3 * time.Second); p.State() != Error || p.Size() != base {
		t.Fatalf("the size is %d in state %v", p.Size(), p.State())
	}
	p.mtu = 1300
	p.run(7 * time.Second)
	p.require(t, "after the error")
}

// RFC 8899, sections 3 and 5.1.1.
func TestProbeWaitsForTheOneBefore(t *testing.T) {
	s := New(base, ceiling)
	if first, early, late := s.Probe(0), s.Probe(time.Second), s.Probe(probeTimer); first != ceiling || early != 0 || late != ceiling || s.Size() != base {
		t.Errorf("probes of %d, %d and %d, with a size of %d", first, early, late, s.Size())
	}
}

func TestSteadyPathGetsFewProbes(t *testing.T) {
	for _, mtu := range []int{1300, 1500} {
		p := newPath(1, mtu)
		p.run(5 * time.Minute)
		p.probes = 0
		if p.run(10 * time.Minute); p.probes == 0 || p.probes > 11*maxProbes {
			t.Errorf("%d probes in ten minutes on a path of %d", p.probes, mtu)
		}
	}
}
