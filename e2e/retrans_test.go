package e2e

import (
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/product"
)

// roundTrip is a clean link with this round-trip time.
func roundTrip(rtt time.Duration) netlab.Shape { return netlab.Shape{Delay: rtt / 2} }

// shortHopWorld has an RTT1 of 10 ms and an RTT2 of 95 ms.
func shortHopWorld(t *testing.T) *world {
	t.Helper()
	return newWorld(t, nslab.Config{
		LastMile: shaped(roundTrip(10 * time.Millisecond)),
		Backbone: shaped(roundTrip(95 * time.Millisecond)),
	}).punctual()
}

// limitIs returns a check that both ends use the same one of these retransmission limits.
func (w *world) limitIs(limits ...int) func() error {
	return func() error {
		s, peers := w.client.status(), w.proxy.peers()
		if len(peers) != 1 {
			return unless(false, "the proxy has %d peers", len(peers))
		}
		return unless(slices.Contains(limits, s.RetxLimit) && s.PeerRetxLimit == s.RetxLimit && peers[0].RetxLimit == s.RetxLimit,
			"the client has %d and has sent %d; the proxy has %d; RTT1 is %v ms and RTT2 %v ms",
			s.RetxLimit, s.PeerRetxLimit, peers[0].RetxLimit, figure(s.RTT1), figure(s.RTT2))
	}
}

// figure returns -1 for what has not been measured.
func figure(f *float64) float64 {
	if f == nil {
		return -1
	}
	return *f
}

func TestLimitFollowsTheRoundTripBeyondTheProxy(t *testing.T) {
	t.Parallel()
	w := shortHopWorld(t)
	w.tunnel("--transport", "h3")
	w.client.stream(nslab.Origin4)
	within(t, 5*time.Second, "a limit of 8 or 9", w.limitIs(8, 9))

	// The same connection goes on, so there is no new handshake to time.
	w.Backbone.Set(roundTrip(35 * time.Millisecond))
	within(t, patience, "a limit of 3", w.limitIs(3))
	w.Backbone.Set(roundTrip(5 * time.Millisecond))
	within(t, patience, "a limit of 0", w.limitIs(0))
	w.Backbone.Set(roundTrip(95 * time.Millisecond))
	within(t, patience, "the limit to rise again", w.limitIs(8, 9))
}

func TestLimitFromProbesWithNoTraffic(t *testing.T) {
	t.Parallel()
	for _, target := range origins {
		t.Run(target.String(), func(t *testing.T) {
			t.Parallel()
			w := shortHopWorld(t)
			w.tunnel("--transport", "h3", "--rtt-target", target.String())
			within(t, 5*time.Second, "a limit of 8 or 9", w.limitIs(8, 9))
		})
	}
}

func TestRetransmissionHidesLoss(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		retx        string
		limit       int
		least, most float64
	}{
		{retx: "3", limit: 3, most: 0.002},
		{retx: "off", least: 0.03, most: 0.07}, // five standard deviations
	} {
		t.Run(c.retx, func(t *testing.T) {
			t.Parallel()
			link := roundTrip(10 * time.Millisecond)
			w := newWorld(t, nslab.Config{LastMile: shaped(link)}).punctual()
			w.tunnel("--transport", "h3", "--retx", c.retx)
			eventually(t, "the limit", w.limitIs(c.limit))
			pair := w.udpPair(nslab.Origin4)
			link.Loss = 0.05
			w.LastMile.Set(link)

			const packets = 3000
			for _, flow := range pair.flows() {
				flow := flow.count()
				for range packets / 2 {
					flow.send(2, 1000) // too large to share a QUIC packet, so losses are independent
					time.Sleep(time.Millisecond)
				}
				loss := float64(flow.awaitLost()) / packets
				t.Logf("%s: %.2f%% lost", flow.name, 100*loss)
				if loss < c.least || loss >= c.most {
					t.Errorf("%s: want a loss from %v to %v; %s", flow.name, c.least, c.most, w.drops())
				}
			}
			for _, end := range []product.Path{w.client.status().Path, w.proxy.peers()[0].Path} {
				if (end.Retransmitted > 0) != (c.limit > 0) {
					t.Errorf("the end that talks to %s resent %d datagrams", end.Remote, end.Retransmitted)
				}
			}
		})
	}
}

// The link drops every copy of one packet, which it knows by its size, and counts them.
func TestDatagramIsSentAtMostLimitPlusOneTimes(t *testing.T) {
	t.Parallel()
	const limit, payload, overhead = 3, 800, 250
	w := newWorld(t, nslab.Config{LastMile: shaped(roundTrip(10 * time.Millisecond))}).punctual()
	w.tunnel("--transport", "h3", "--retx", "3")
	eventually(t, "the limit", w.limitIs(limit))
	pair := w.udpPair(nslab.Origin4)
	var copies [2]atomic.Int32
	w.LastMile.Filter(func(d netlab.Direction, pkt []byte) bool {
		marked := len(pkt) > payload && len(pkt) < payload+overhead
		if marked {
			copies[d].Add(1)
		}
		return marked
	})

	for _, flow := range pair.flows() {
		flow.write(make([]byte, payload))
	}
	w.client.awaitStatus("the client to give up", func(s product.Status) bool { return s.Drops["lost"] > 0 })
	w.proxy.awaitPeers("the proxy to give up", func(p []product.Peer) bool { return len(p) == 1 && p[0].Drops["lost"] > 0 })
	w.client.awaitPing(nslab.Origin4) // a further copy would have gone first
	if up, down := copies[netlab.Up].Load(), copies[netlab.Down].Load(); up != limit+1 || down != limit+1 {
		t.Errorf("the client sent %d copies and the proxy %d, want %d", up, down, limit+1)
	}
}
