package tunnel

import (
	"bytes"
	"runtime"
	"time"

	"github.com/quic-go/quic-go/quicvarint"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/wire"
	"github.com/tunnelctl/tunnelctl/retrans"
)

// A datagram may overtake the capsule that registers its context. Up to
// maxEarly of them wait a round trip for it (RFC 9484, section 5).
const (
	maxEarly     = 32
	minEarlyWait = 20 * time.Millisecond
)

// deliverTurn bounds the packets for which one tunnel keeps the device from the others.
const deliverTurn = 128

// route is how a datagram travels.
type route uint8

const (
	byDatagram route = iota
	byCapsule
)

type receiver struct {
	order retrans.Resequencer[[]byte]
	early []earlyDatagram
	retry bool // a context has opened since early was last tried
	delay incomingDelay
	info  packet.Info
}

type earlyDatagram struct {
	payload []byte
	until   time.Duration
}

// receive takes one HTTP Datagram, and appends the IP packets that are now due.
// What has to wait is copied, since the memory is the caller's.
func (t *Tunnel) receive(now time.Duration, payload []byte, via route, due [][]byte) [][]byte {
	t.heard(now)
	id, n, err := quicvarint.Parse(payload)
	if err != nil {
		t.cfg.Drops.Add(drop.Malformed, 1)
		return due
	}
	inner, body, stamp, why := t.unwrap(now, id, payload[n:])
	switch terms := &t.cfg.Terms; {
	case why == drop.UnknownContext && via == byDatagram && t.mayOpen(id) && len(t.receiver.early) < maxEarly:
		t.receiver.early = append(t.receiver.early, earlyDatagram{bytes.Clone(payload), now + max(t.pinger.rtt, minEarlyWait)})
		t.choresAt = min(t.choresAt, t.receiver.earlyDeadline())
	case why != drop.None:
		t.cfg.Drops.Add(why, 1)
	case inner == 0:
		return append(due, body)
	case inner == terms.ours.Data && t.has(Feedback):
		return t.receiveNumbered(now, body, due)
	case inner == terms.ping && t.has(Ping):
		t.receivePing(now, id, body, stamp, via)
	default:
		t.receiveReport(now, body)
	}
	return due
}

func (t *Tunnel) receiveNumbered(now time.Duration, body []byte, due [][]byte) [][]byte {
	n, pkt, err := wire.ParseNumbered(body)
	seq := t.receiver.order.Expand(n.Seq)
	if err != nil || len(pkt) > packet.MaxSize || seq > quicvarint.Max {
		t.cfg.Drops.Add(drop.Malformed, 1)
		return due
	}
	distance := int(n.Distance)
	if t.settings.NoResequence || t.limits.peerPatience == 0 {
		distance = 0
	}
	if t.receiver.order.Waits(seq, distance) {
		pkt = bytes.Clone(pkt)
	}
	due, fresh := t.receiver.order.Add(due, pkt, seq, distance, now+t.limits.peerPatience)
	if !fresh {
		t.cfg.Drops.Add(drop.Duplicate, 1)
		return due
	}
	if n.Resent {
		t.counts.repaired++
	}
	t.noteArrival(now, seq, n.Resent)
	return due
}

// retryEarly delivers or drops the datagrams that came before their context.
func (t *Tunnel) retryEarly(now time.Duration, due [][]byte) [][]byte {
	r := &t.receiver
	if len(r.early) == 0 || (!r.retry && now < r.earlyDeadline()) {
		return due
	}
	waiting := r.early
	r.early, r.retry = nil, false
	for _, e := range waiting {
		switch id, _, _ := quicvarint.Parse(e.payload); {
		case !t.mayOpen(id):
			due = t.receive(now, e.payload, byDatagram, due)
		case now < e.until:
			r.early = append(r.early, e)
		default:
			t.cfg.Drops.Add(drop.UnknownContext, 1)
		}
	}
	return due
}

func (r *receiver) earlyDeadline() time.Duration {
	if len(r.early) == 0 {
		return never
	}
	return r.early[0].until
}

// admit returns those of the packets that may go to the device.
func (t *Tunnel) admit(now time.Duration, packets [][]byte) [][]byte {
	admitted, info := packets[:0], &t.receiver.info
	for _, pkt := range packets {
		if packet.Parse(pkt, info) != nil {
			t.cfg.Drops.Add(drop.Malformed, 1)
			continue
		}
		if t.isTargetReply(now, pkt, info) {
			continue
		}
		t.touch(now)
		if why := t.cfg.Admit(pkt, info); why != drop.None {
			t.refuse(now, pkt, why)
			continue
		}
		// What a SYN from the peer's side announces is a size for us to carry.
		packet.ClampMSS(pkt, info, t.sizer.segmentMTU)
		if t.cfg.Terms.client {
			t.origins.reply(now, pkt, info)
		} else {
			t.origins.request(now, pkt, info)
		}
		t.counts.rxPackets++
		t.counts.rxBytes += uint64(len(pkt))
		admitted = append(admitted, pkt)
	}
	if t.origins.news {
		t.choresAt = now
	}
	clear(packets[len(admitted):])
	return admitted
}

// refuse drops a packet, and tells its sender why (RFC 9484, section 7.2.1).
func (t *Tunnel) refuse(now time.Duration, pkt []byte, why drop.Reason) {
	t.cfg.Drops.Add(why, 1)
	if !t.closed && t.icmpRate.AllowN(t.epoch.Add(now), 1) {
		t.inject(now, func(dst []byte) []byte { return packet.AppendUnreachable(dst, pkt, &t.receiver.info, why) })
	}
}

// deliver hands packets to the owner, and lets go of them. The lock must not be held.
func (t *Tunnel) deliver(packets [][]byte) {
	for rest := packets; len(rest) > 0; {
		n := min(len(rest), deliverTurn)
		if t.cfg.Deliver(rest[:n]) != nil {
			t.cfg.Drops.Add(drop.Device, n)
		}
		if rest = rest[n:]; len(rest) > 0 {
			runtime.Gosched()
		}
	}
	clear(packets)
}
