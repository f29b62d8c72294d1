package timestamp

import (
	"fmt"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
)

var bloated = netlab.Shape{Rate: 20 * mbit, Delay: 10 * ms, Queue: 500 * ms}

// want checks a run of a sim with one flow: its share of the link's rate, the queue, and the overflow.
func want(t *testing.T, s *sim, r result, share float64, queue time.Duration) {
	t.Helper()
	if r.mbit[0]*mbit < share*s.shape.Rate || r.queue > queue || r.overflow > 0.03 {
		t.Errorf("%.1f of %.0f Mbit/s, a queue of %v and %.1f%% overflow; want %.0f%%, %v and under 3%%",
			r.mbit[0], s.shape.Rate/mbit, r.queue, 100*r.overflow, 100*share, queue)
	}
}

func settled(shape netlab.Shape) (*sim, *flow) {
	s := newSim(shape)
	f := s.add()
	s.run(3 * time.Second)
	return s, f
}

func TestFillsTheLinkButNotItsQueue(t *testing.T) {
	for name, shape := range map[string]netlab.Shape{
		"bloated":     {Queue: 500 * ms},
		"2% loss":     {Loss: 0.02},
		"10% loss":    {Loss: 0.1},
		"bursts":      {Loss: 0.02, Burst: 5},
		"short queue": {Queue: 5 * ms},
		"policer":     {Policer: 64 << 10},
		"batches":     {Batch: 10 * ms},
		"jitter":      {Jitter: 8 * ms},
	} {
		for _, path := range []struct {
			rate float64
			rtt  time.Duration
		}{{12, 4 * ms}, {12, 70 * ms}, {50, 10 * ms}, {80, 40 * ms}} {
			t.Run(fmt.Sprint(name, path), func(t *testing.T) {
				t.Parallel()
				shape := shape
				shape.Rate, shape.Delay = path.rate*mbit, path.rtt/2
				s, _ := settled(shape)
				want(t, s, s.run(5*time.Second), 0.9, 15*ms+path.rtt/5+shape.Batch+shape.Jitter)
			})
		}
	}
}

func TestFollowsTheRateDownAndUp(t *testing.T) {
	for _, queue := range []time.Duration{500 * ms, 5 * ms} {
		s, _ := settled(netlab.Shape{Rate: 50 * mbit, Delay: 10 * ms, Queue: queue})
		for _, rate := range []float64{10, 50, 20, 100} {
			s.reshape(func(shape *netlab.Shape) { shape.Rate = rate * mbit })
			s.run(3 * time.Second)
			want(t, s, s.run(2*time.Second), 0.9, 20*ms)
		}
	}
}

func TestFollowsTheRoute(t *testing.T) {
	s, _ := settled(bloated)
	for _, delay := range []time.Duration{40 * ms, 5 * ms} {
		s.reshape(func(shape *netlab.Shape) { shape.Delay = delay })
		s.run(time.Second)
		want(t, s, s.run(9*time.Second), 0.8, 200*ms)
		want(t, s, s.run(5*time.Second), 0.9, 15*ms+delay/2)
	}
}

func TestStartFarAboveASlowLossyLink(t *testing.T) {
	s, _ := settled(netlab.Shape{Rate: 2 * mbit, Delay: 10 * ms, Loss: 0.1})
	want(t, s, s.run(10*time.Second), 0.85, 60*ms)
}

func TestQueueOnTheReturnPathDoesNotSlowIt(t *testing.T) {
	s, f := settled(bloated)
	for range 30 {
		f.back += 10 * ms
		s.run(50 * ms)
	}
	want(t, s, s.run(10*time.Second), 0.9, 50*ms)
}

func TestSharesWithOthers(t *testing.T) {
	for name, join := range map[string]func(*sim) *flow{"CUBIC": (*sim).addCubic, "itself": (*sim).add} {
		for _, rate := range []float64{15, 50} {
			t.Run(fmt.Sprint(name, rate), func(t *testing.T) {
				t.Parallel()
				s, _ := settled(netlab.Shape{Rate: rate * mbit, Delay: 10 * ms})
				other := join(s)
				s.run(5 * time.Second)
				if r := s.run(15 * time.Second); min(r.mbit[0], r.mbit[1]) < rate/4 {
					t.Errorf("the shares of %.0f Mbit/s are %.1f", rate, r.mbit)
				}
				other.paused = true
				s.run(4 * time.Second)
				want(t, s, s.run(3*time.Second), 0.9, 20*ms)
			})
		}
	}
}

func TestUnusedPaceDoesNotGrow(t *testing.T) {
	s, f := settled(bloated)
	f.demand, f.credit = 2*mbit, 0
	s.run(20 * time.Second)
	f.paused = true
	s.run(time.Minute)
	if rate := f.Rate(); rate < 15*mbit || rate > 25*mbit || f.Health(s.now) != Steering {
		t.Fatalf("the pace is %.1f Mbit/s on a link of 20, and health %d", rate/mbit, f.Health(s.now))
	}
	f.paused, f.demand = false, 0
	want(t, s, s.run(time.Second), 0.9, 20*ms)
}

func TestPeersClockDoesNotMatter(t *testing.T) {
	stepAt := func(step time.Duration) func(time.Duration) time.Duration {
		return func(t time.Duration) time.Duration {
			if t > 10*time.Second {
				return t + step
			}
			return t
		}
	}
	for name, clock := range map[string]func(time.Duration) time.Duration{
		"hours behind":   func(t time.Duration) time.Duration { return t - 11*time.Hour },
		"100 ppm fast":   func(t time.Duration) time.Duration { return t + t/10000 },
		"100 ppm slow":   func(t time.Duration) time.Duration { return t - t/10000 },
		"set forward":    stepAt(time.Hour),
		"set back":       stepAt(-time.Second),
		"NTP wraps":      throughWire(Short, 1<<16*time.Second-20*time.Second),
		"NTP era begins": throughWire(Full, 1<<32*time.Second-20*time.Second),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSim(netlab.Shape{Rate: 10 * mbit, Delay: 10 * ms, Queue: 500 * ms})
			f := s.add()
			f.clock = clock
			s.run(150 * time.Second)
			if want(t, s, s.run(5*time.Second), 0.9, 25*ms); f.Health(s.now) != Steering {
				t.Errorf("health is %d", f.Health(s.now))
			}
		})
	}
}

// throughWire is a clock that starts at an NTP time, as read back from its encoding.
func throughWire(f Format, start time.Duration) func(time.Duration) time.Duration {
	last := start
	return func(t time.Duration) time.Duration {
		last = f.Read(f.Append(nil, start+t), last)
		return last
	}
}

func TestLostReports(t *testing.T) {
	s, f := settled(bloated)
	f.reportLoss = 0.5
	if want(t, s, s.run(5*time.Second), 0.9, 25*ms); f.Health(s.now) != Steering {
		t.Errorf("with half of the reports, health is %d", f.Health(s.now))
	}
	f.reportLoss = 1
	if s.run(1200 * ms); f.Health(s.now) != Silent {
		t.Errorf("with no reports, health is %d", f.Health(s.now))
	}
	f.reportLoss = 0
	if s.run(100 * ms); f.Health(s.now) != Steering {
		t.Errorf("with the reports back, health is %d", f.Health(s.now))
	}
}

func TestLyingPeer(t *testing.T) {
	for name, lie := range map[string]func(*sim, time.Duration) time.Duration{
		"stopped clock": func(*sim, time.Duration) time.Duration { return 0 },
		"racing clock":  func(_ *sim, t time.Duration) time.Duration { return 2 * t },
		"noise":         func(s *sim, _ time.Duration) time.Duration { return time.Duration(s.rand.Int64N(int64(time.Hour))) },
	} {
		t.Run(name, func(t *testing.T) {
			s, f := settled(bloated)
			honest := f.clock
			f.clock = func(t time.Duration) time.Duration { return lie(s, t) }
			if s.run(2 * time.Second); f.Health(s.now) != Implausible {
				t.Errorf("health is %d", f.Health(s.now))
			}
			f.clock = honest
			if s.run(11 * time.Second); f.Health(s.now) != Steering {
				t.Errorf("once the peer is honest again, health is %d", f.Health(s.now))
			}
		})
	}
}

// RFC 8084.
func TestCircuitBreaker(t *testing.T) {
	s, f := settled(bloated)
	s.reshape(func(shape *netlab.Shape) { shape.Loss = 0.5 })
	if s.run(3 * time.Second); f.Health(s.now) != Steering || f.Rate() > 2*mbit {
		t.Errorf("after 3 s of heavy loss the pace is %.1f Mbit/s, and health %d", f.Rate()/mbit, f.Health(s.now))
	}
	if s.run(20 * time.Second); f.Health(s.now) != Tripped {
		t.Errorf("after more, health is %d", f.Health(s.now))
	}
	s.reshape(func(shape *netlab.Shape) { shape.Loss = 0 })
	if s.run(35 * time.Second); f.Health(s.now) != Steering {
		t.Errorf("on a clean link again, health is %d", f.Health(s.now))
	}
	want(t, s, s.run(3*time.Second), 0.9, 20*ms)
}

func TestFirstGuessesAreBounded(t *testing.T) {
	for _, rtt := range []time.Duration{-1, 0, 1, 20 * ms, time.Hour} {
		for _, rate := range []float64{-1, 0, 1, 1e15} {
			if got := NewController(rtt, rate).Rate(); got < mbit || got > 100*mbit {
				t.Errorf("from %v and %g bit/s the pace starts at %g", rtt, rate, got)
			}
		}
	}
	if slow, fast := NewController(20*ms, 10*mbit).Rate(), NewController(20*ms, 35*mbit).Rate(); slow != 10*mbit || fast != 35*mbit {
		t.Errorf("sane guesses of 10 and 35 Mbit/s gave %g and %g", slow, fast)
	}
}

// A stream of acknowledgements is such a sender, and one that is held back stalls the flow that it answers.
func TestChanceLossLeavesALightSenderItsPace(t *testing.T) {
	s, f := settled(netlab.Shape{Rate: 50 * mbit, Delay: 5 * ms, Queue: 50 * ms})
	f.demand, f.credit = 2*mbit, 0
	s.reshape(func(shape *netlab.Shape) { shape.Loss, shape.Burst = 0.05, 10 })
	s.run(2 * time.Minute)
	if rate := f.Rate(); rate < 40*mbit {
		t.Errorf("the pace has sunk to %.1f Mbit/s on a link of 50", rate/mbit)
	}
}

func TestRunsAreLongerOnAShortPath(t *testing.T) {
	for rtt, want := range map[time.Duration]int{200 * time.Microsecond: 39, 20 * ms: 6} {
		c := NewController(ms, 0) // at 100 Mbit/s
		c.RTT(rtt)
		now, run := time.Second, 0
		for pauses := 0; pauses < 2; {
			if at, _ := c.Next(now); at == now {
				c.Forget(c.Send(now, simBytes))
				run += pauses
			} else {
				now, pauses = at, pauses+1
			}
		}
		if run < want-1 || run > want+1 {
			t.Errorf("with a round trip of %v, a run has %d packets, want about %d", rtt, run, want)
		}
	}
}

func TestLightSenderYieldsToLossOfItsOwnMaking(t *testing.T) {
	s, f := settled(netlab.Shape{Rate: 50 * mbit, Delay: 5 * ms, Policer: 64 << 10})
	f.demand, f.credit = 10*mbit, 0
	s.reshape(func(shape *netlab.Shape) { shape.Rate = 8.5 * mbit })
	s.run(5 * time.Second)
	want(t, s, s.run(5*time.Second), 0.85, 15*ms)
}

func TestAnUrgentPacketNeedNotWaitForARun(t *testing.T) {
	c := NewController(ms, 0)
	c.RTT(200 * time.Microsecond)
	now, at := time.Second, time.Second
	for ; at == now; at, _ = c.Next(now) {
		c.Forget(c.Send(now, simBytes))
	}
	if c.Spare() {
		t.Error("a pacer that is in debt has room to spare")
	}
	halfway := (now + at) / 2
	if next, _ := c.Next(halfway); next <= halfway || !c.Spare() {
		t.Errorf("halfway to the next run, the others wait for %v; room to spare: %v", next-halfway, c.Spare())
	}
}
