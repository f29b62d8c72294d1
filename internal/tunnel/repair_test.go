package tunnel

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

var (
	clean = netlab.Shape{Delay: 5 * ms}
	lossy = netlab.Shape{Delay: 5 * ms, Loss: 0.05}
)

func opener(shape netlab.Shape, extensions Extensions, s Settings) func(*testing.T) *pair {
	return func(t *testing.T) *pair { return open(t, shape, extensions, s) }
}

func TestEverySetOfExtensionsCarriesPackets(t *testing.T) {
	for extensions := range Extensions(AllExtensions + 1) {
		t.Run(fmt.Sprint(extensions.Names()), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := open(t, clean, extensions, fixed(2))
				p.client.flow(1, 50, 1000, ms)
				p.proxy.flow(1, 50, 1000, ms)
				time.Sleep(time.Second)
				for _, e := range []*end{p.client, p.proxy} {
					arrivals, _ := e.take()
					if s := e.Stats(); len(arrivals) != 50 || s.Extensions != extensions || len(e.drops.Snapshot()) > 0 {
						t.Errorf("%d of 50 packets, with %v and drops %v", len(arrivals), s.Extensions.Names(), e.drops.Snapshot())
					}
					near(t, "RTT1", e.Stats().RTT1, 10*ms, 2*ms)
				}
			})
		})
	}
}

func TestLossIsRepairedInOrder(t *testing.T) {
	eachWay(t, opener(lossy, AllExtensions, fixed(4)), func(t *testing.T, _ *pair, from, to *end) {
		from.flow(1, 3000, 1200, ms)
		// With nothing after it, only a probe timeout reveals a loss, and two outlast the receiver's patience.
		from.flow(2, 100, 1200, ms)
		time.Sleep(time.Second)
		arrivals, _ := to.take()
		arrivals = slices.DeleteFunc(arrivals, func(a arrival) bool { return a.flow != 1 })
		if len(arrivals) < 2998 || len(arrivals) > 3000 || !inOrder(arrivals) {
			t.Errorf("%d of 3000 packets arrived; in order: %v", len(arrivals), inOrder(arrivals))
		}
		s := from.Stats()
		if repaired := to.Stats().Repaired; repaired < 100 || s.Retransmitted < repaired || s.Retransmitted > 250 {
			t.Errorf("%d resent and %d repaired, want about 150 of each", s.Retransmitted, repaired)
		}
		if s.Loss < 0.025 || s.Loss > 0.08 {
			t.Errorf("loss is %.3f, want about 0.05", s.Loss)
		}
	})
}

func TestNothingIsResentOrHeldAtLimitZero(t *testing.T) {
	eachWay(t, opener(lossy, AllExtensions, fixed(0)), func(t *testing.T, _ *pair, from, to *end) {
		from.flow(1, 2000, 500, 2*ms)
		time.Sleep(time.Second)
		arrivals, _ := to.take()
		missing := 2000 - len(arrivals)
		if missing < 60 || missing > 140 || from.Stats().Retransmitted != 0 {
			t.Errorf("%d of 2000 lost and %d resent, want about 100 and none", missing, from.Stats().Retransmitted)
		}
		if counted := int(from.drops.Count(drop.Lost)); counted < missing {
			t.Errorf("%d lost, but only %d counted", missing, counted)
		}
		if delay := slowest(arrivals, 1, 1); delay > 7*ms {
			t.Errorf("a packet took %v over a link of 5 ms", delay)
		}
	})
}

func TestDatagramIsSentAtMostLimitPlusOneTimes(t *testing.T) {
	eachWay(t, opener(clean, AllExtensions, fixed(3)), func(t *testing.T, p *pair, from, to *end) {
		copies := 0
		p.link.Filter(func(_ netlab.Direction, pkt []byte) bool {
			doomed := len(pkt) > 700 && len(pkt) < 1000
			if doomed {
				copies++
			}
			return doomed
		})
		from.send(from.udp(1, 0, 700))
		time.Sleep(2 * time.Second)
		p.link.Filter(nil)
		if arrivals, _ := to.take(); copies != 4 || len(arrivals) != 0 || from.drops.Count(drop.Lost) != 1 {
			t.Errorf("%d copies were sent and %d arrived, with drops %v", copies, len(arrivals), from.drops.Snapshot())
		}
	})
}

func TestLossDelaysOnlyItsOwnFlowAndOnlyForAWhile(t *testing.T) {
	eachWay(t, opener(clean, AllExtensions, fixed(2)), func(t *testing.T, p *pair, from, to *end) {
		from.seed = 1 // under which the two flows have a queue each
		p.link.Filter(func(_ netlab.Direction, pkt []byte) bool { return len(pkt) > 700 && len(pkt) < 1100 })
		from.send(from.udp(1, 0, 700))
		for n := range uint32(20) {
			time.Sleep(ms)
			from.send(from.udp(1, n+1, 60), from.udp(2, n, 60))
		}
		time.Sleep(time.Second)
		arrivals, _ := to.take()
		if held := slowest(arrivals, 1, 1); held < 25*ms || held > 70*ms || !inOrder(arrivals) {
			t.Errorf("the flow with the gap waited %v, for two resends of 10 ms each", held)
		}
		if other := slowest(arrivals, 2, 0.5); other > 6*ms {
			t.Errorf("the other flow took %v", other)
		}
	})
}

func TestLimitFollowsTheRoundTrips(t *testing.T) {
	for name, settings := range map[string]Settings{
		"passive": automatic,
		"target":  {RetxMax: 16, RTTTarget: originAddr, RTTSource: clientAddr},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := open(t, clean, AllExtensions, settings)
				var seq uint16
				for _, step := range []struct {
					rtt2  time.Duration
					limit int
				}{{95 * ms, 9}, {35 * ms, 3}, {5 * ms, 0}, {65 * ms, 6}, {900 * ms, 16}} {
					p.proxy.answerPings(step.rtt2)
					for range 35 {
						if seq++; settings.RTTTarget.IsValid() {
							p.client.send(p.client.udp(1, 0, 100))
						} else {
							p.client.send(packet.AppendEchoRequest(nil, clientAddr, originAddr, 7, seq))
						}
						time.Sleep(140 * ms)
					}
					c, s := p.client.Stats(), p.proxy.Stats()
					if c.RetxLimit != step.limit || c.PeerRetxLimit != step.limit || s.RetxLimit != step.limit {
						t.Errorf("RTT2 %v: limits %d, %d and %d, want %d", step.rtt2, c.RetxLimit, c.PeerRetxLimit, s.RetxLimit, step.limit)
					}
					near(t, "the client's RTT2", c.RTT2, step.rtt2, ms)
					near(t, "the proxy's RTT2", s.RTT2, step.rtt2, ms)
				}
				time.Sleep(5 * time.Second)
				if _, replies := p.client.take(); settings.RTTTarget.IsValid() && len(replies) > 0 {
					t.Errorf("%d answers to the tunnel's own probes reached the device", len(replies))
				}
			})
		})
	}
}

func TestBurstOnACleanLinkLosesNothing(t *testing.T) {
	eachWay(t, opener(clean, AllExtensions, fixed(0)), func(t *testing.T, _ *pair, from, to *end) {
		for range 4 {
			from.flow(1, 256, 1400, 0)
			time.Sleep(300 * ms)
		}
		if arrivals, _ := to.take(); len(arrivals) != 4*256 {
			t.Errorf("%d of %d arrived; drops %v", len(arrivals), 4*256, from.drops.Snapshot())
		}
	})
}
