package tunnel

import (
	"time"

	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/wire"
	"github.com/tunnelctl/tunnelctl/retrans"
	"github.com/tunnelctl/tunnelctl/timestamp"
)

const (
	targetPing = 500 * time.Millisecond
	// tellGap keeps a restless limit far under the peer's bound on capsules.
	tellGap = 100 * time.Millisecond
)

// limits is how often each end resends a lost datagram (retransmission draft, section 4).
type limits struct {
	ratio  int  // floor(RTT2/RTT1), at a client
	told   int  // the last limit sent to the peer
	asked  int  // the last limit from the peer that covers our packets
	heard  bool // there has been one
	tellAt time.Duration

	own int
	// How long repair can take, by us and by the peer.
	ownPatience, peerPatience time.Duration

	targetAt  time.Duration
	targetSeq uint16
}

// chooseLimit follows RTT1 and RTT2, and returns when to come back.
func (t *Tunnel) chooseLimit(now time.Duration) time.Duration {
	l, rtt1 := &t.limits, t.pinger.rtt1
	if t.cfg.Terms.client {
		t.origins.weigh(now, rtt1.estimate(), t.settings.RTTTarget)
	} else {
		t.origins.weigh(now, Estimate{Known: true}, t.settings.RTTTarget)
	}
	if t.origins.rtt2.Known && rtt1.known {
		l.ratio = retrans.Limit(l.ratio, rtt1.value, t.origins.rtt2.Value)
	}
	t.applyLimit(now)

	s := &t.settings
	if now < l.tellAt {
		return l.tellAt
	}
	if !s.RTTTarget.IsValid() || now-t.activeAt >= activeFor {
		return never
	}
	if now >= l.targetAt {
		l.targetAt, l.targetSeq = now+targetPing, l.targetSeq+1
		t.inject(now, func(dst []byte) []byte {
			return packet.AppendEchoRequest(dst, s.RTTSource, s.RTTTarget, t.echoID(), l.targetSeq)
		})
	}
	return l.targetAt
}

func (t *Tunnel) echoID() uint16 { return uint16(t.epoch.UnixMicro()) }

// isTargetReply takes the answer to one of chooseLimit's echo requests.
func (t *Tunnel) isTargetReply(now time.Duration, pkt []byte, info *packet.Info) bool {
	if info.Src != t.settings.RTTTarget {
		return false
	}
	id, _, reply, ok := packet.Echo(pkt, info)
	if !ok || !reply || id != t.echoID() {
		return false
	}
	t.origins.reply(now, pkt, info)
	return true
}

// applyLimit puts the limit into force. A client chooses it for both ends.
func (t *Tunnel) applyLimit(now time.Duration) {
	if !t.has(Retrans) {
		return
	}
	l := &t.limits
	bound := func(n int) int { return min(max(n, t.settings.RetxMin), t.settings.RetxMax, MaxRetx) }
	peers := l.asked
	if t.cfg.Terms.client {
		if peers = bound(l.ratio); peers != l.told && now >= l.tellAt {
			l.told, l.tellAt = peers, now+tellGap
			t.write(wire.RetxLimit{AllContexts: true, Limit: uint64(peers)})
		}
	}
	if l.own = bound(l.asked); !l.heard && t.cfg.Terms.client {
		l.own = peers
	}
	if t.controller.Health(now) == timestamp.Tripped {
		l.own = 0 // resends would only add to the load
	}
	l.ownPatience, l.peerPatience = retrans.Patience(l.own, t.pinger.rtt), retrans.Patience(peers, t.pinger.rtt)
}

// setLimit takes the peer's SET_H3_DGRAM_RETX_LIMIT. We send packets on one
// context, under a timestamp or not, and never resend on any other.
func (t *Tunnel) setLimit(now time.Duration, c wire.RetxLimit) {
	context := c.Context
	if s := t.contexts.find(context); s != nil && t.isOurs(context) {
		context = s.inner
	}
	if c.AllContexts || context == t.packetContext() {
		t.limits.asked, t.limits.heard = int(min(c.Limit, MaxRetx)), true
		t.applyLimit(now)
	}
}
