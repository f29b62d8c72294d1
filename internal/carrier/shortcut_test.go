package carrier

import (
	"testing"
	"time"
)

// quic-go changes its keys after the first 100 packets.
func TestTheShortcutOutlivesAKeyUpdate(t *testing.T) {
	eachWay(t, "pooled", func(t *testing.T, _ *datagramPair, from, to *datagramEnd) {
		for range 50 {
			from.send(10, 1000)
			time.Sleep(2 * oneWay)
		}
		if lost, _ := audit(t, from, to); lost > 0 || to.pooled < 450 {
			t.Errorf("of 500 datagrams, %d were lost and %d took the shortcut", lost, to.pooled)
		}
	})
}

func TestTheShortcutTakesNoReplayAndNoForgery(t *testing.T) {
	inBubble(t, "up", func(t *testing.T) {
		p := newDatagramPair(t)
		p.replay.Store(true)
		for range 50 {
			p.client.send(5, 1000)
			p.client.send(1, 20)
			time.Sleep(2 * oneWay)
		}
		// The audit fails on a second copy.
		if lost, _ := audit(t, p.client, p.server); lost > 0 || p.server.pooled < 150 || len(p.server.received) != 300 {
			t.Errorf("of 300 datagrams, %d were lost, %d came and %d took the shortcut", lost, len(p.server.received), p.server.pooled)
		}
	})
}
