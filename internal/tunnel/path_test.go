package tunnel

import (
	"sync"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
)

var bloated = netlab.Shape{Delay: 10 * ms, Rate: 10 * netlab.Mbit, Queue: 500 * ms}

// flood offers twice the link's rate beside a call, and returns what arrives
// in the last two seconds: the rate, and the call's 95th-percentile delay.
func flood(from, to *end) (mbit float64, delay time.Duration) {
	from.seed = 1 // under which the two flows have a queue each
	var arrivals []arrival
	for range 2 {
		var senders sync.WaitGroup
		senders.Go(func() { from.flow(1, 4000, 1250, 500*time.Microsecond) })
		senders.Go(func() { from.flow(2, 100, 100, 20*ms) })
		senders.Wait()
		arrivals, _ = to.take()
	}
	for _, a := range arrivals {
		mbit += float64(a.size) * 8 / 2e6
	}
	return mbit, slowest(arrivals, 2, 0.95)
}

func TestCallStaysClearBesideAFlood(t *testing.T) {
	for name, extensions := range map[string]Extensions{"reports": AllExtensions, "timestamps alone": Ping | Timestamp} {
		t.Run(name, func(t *testing.T) {
			eachWay(t, opener(bloated, extensions, automatic), func(t *testing.T, _ *pair, from, to *end) {
				mbit, delay := flood(from, to)
				if s := from.Stats(); mbit < 8.3 || delay > 35*ms || s.Controller != "delay" {
					t.Errorf("%.1f of 10 Mbit/s, and the call took %v over a link of 10 ms, under %s", mbit, delay, s.Controller)
				}
			})
		})
	}
}

func TestWithoutPacingTheQueueFills(t *testing.T) {
	eachWay(t, opener(bloated, AllExtensions, Settings{NoPacing: true}), func(t *testing.T, _ *pair, from, to *end) {
		_, delay := flood(from, to)
		s := from.Stats()
		if delay < 100*ms || s.Controller != "reno" {
			t.Errorf("the call took %v under %s", delay, s.Controller)
		}
		// The timestamps say on which side the queue is.
		near(t, "the delay back", s.DelayIn, 10*ms, 3*ms)
		near(t, "the delay out", s.DelayOut, s.QueueOut.Value+10*ms, 40*ms)
		near(t, "the queue as its far end sees it", to.Stats().QueueIn, s.QueueOut.Value, 100*ms)
	})
}

func TestDeadPathIsNoticedAndSoIsItsReturn(t *testing.T) {
	for name, extensions := range map[string]Extensions{"PING": AllExtensions, "plain": 0} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := open(t, clean, extensions, automatic)
				if p.client.flow(1, 5, 100, 3*time.Second); p.client.Path().Stalled {
					t.Fatal("a live path is stalled")
				}
				p.link.Set(netlab.Shape{Outage: true})
				if p.client.flow(1, 1, 100, 1500*ms); !p.client.Path().Stalled {
					t.Fatal("a dead path is not stalled")
				}
				p.link.Set(clean)
				if time.Sleep(2 * time.Second); p.client.Path().Stalled {
					t.Error("the path's return went unnoticed")
				}
			})
		})
	}
}

func TestIdleTunnelIsQuietButNoticesADeadPath(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := open(t, clean, AllExtensions, automatic)
		p.client.flow(1, 100, 1000, ms)
		time.Sleep(time.Minute)
		up, down := p.link.Stats(netlab.Up).Offered, p.link.Stats(netlab.Down).Offered
		time.Sleep(5 * time.Minute)
		up, down = p.link.Stats(netlab.Up).Offered-up, p.link.Stats(netlab.Down).Offered-down
		if up > 60 || down > 60 || up < 15 {
			t.Errorf("%d packets up and %d down in five idle minutes", up, down)
		}
		p.link.Set(netlab.Shape{Outage: true})
		p.client.Check()
		if time.Sleep(1500 * ms); !p.client.Path().Stalled {
			t.Error("Check did not find the path dead")
		}
	})
}

func TestEstimatesStartAgainOnANewPath(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := open(t, clean, AllExtensions, fixed(2))
		p.client.flow(1, 100, 1400, ms)
		p.link.Set(netlab.Shape{Delay: 30 * ms, MTU: 1400})
		must(t, p.conn.Migrate(t.Context()))
		p.client.flow(1, 100, 100, 30*ms)
		near(t, "the client's RTT1", p.client.Stats().RTT1, 60*ms, ms)
		near(t, "the proxy's RTT1", p.proxy.Stats().RTT1, 60*ms, ms)
		requireMTU(t, p, 1400)
		carries(t, p)
	})
}

func TestMoveToAPathAsGoodLosesNothing(t *testing.T) {
	eachWay(t, opener(clean, AllExtensions, fixed(3)), func(t *testing.T, p *pair, from, to *end) {
		var sending sync.WaitGroup
		sending.Go(func() { from.flow(1, 500, from.Path().MTU, ms) })
		time.Sleep(200 * ms)
		must(t, p.conn.Migrate(t.Context()))
		sending.Wait()
		time.Sleep(time.Second)
		if arrivals, _ := to.take(); len(arrivals) != 500 {
			t.Errorf("%d of 500 arrived; drops %v", len(arrivals), from.drops.Snapshot())
		}
	})
}

func TestResendsDoNotHoldUpACallWhenTheRateFalls(t *testing.T) {
	eachWay(t, opener(netlab.Shape{Delay: 5 * ms, Rate: 25 * netlab.Mbit}, AllExtensions, fixed(9)), func(t *testing.T, p *pair, from, to *end) {
		time.AfterFunc(1500*ms, func() { p.link.Set(netlab.Shape{Delay: 5 * ms, Rate: 2 * netlab.Mbit}) })
		if mbit, delay := flood(from, to); mbit < 1.5 || delay > 100*ms {
			t.Errorf("%.1f of 2 Mbit/s, and the call took %v", mbit, delay)
		}
	})
}

// RFC 9484, section 7.2.1.
func TestRefusedPacketIsCountedAndAnswered(t *testing.T) {
	eachWay(t, opener(clean, AllExtensions, automatic), func(t *testing.T, _ *pair, from, to *end) {
		to.mu.Lock()
		to.refuse = drop.Prohibited
		to.mu.Unlock()
		from.flow(1, 1000, 100, 0)
		time.Sleep(time.Second)
		_, answers := from.take()
		if arrivals, _ := to.take(); len(arrivals) > 0 || to.drops.Count(drop.Prohibited) != 1000 {
			t.Errorf("%d packets got through; drops %v", len(arrivals), to.drops.Snapshot())
		}
		if len(answers) < icmpBurst || len(answers) > 2*icmpBurst || answers[0][20] != 3 || answers[0][21] != 13 {
			t.Errorf("%d ICMP errors, want about %d", len(answers), icmpBurst)
		}
	})
}
