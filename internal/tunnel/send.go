package tunnel

import (
	"math"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/queue"
	"github.com/tunnelctl/tunnelctl/internal/wire"
	"github.com/tunnelctl/tunnelctl/retrans"
	"github.com/tunnelctl/tunnelctl/timestamp"
)

const (
	// wireOverhead is roughly what QUIC, UDP and IP add to a datagram.
	wireOverhead = 52
	// maxKept bounds the packets kept for resending. More go without repair.
	maxKept = 8192
	// staleAfter is the shortest time in which TCP would resend a packet by itself.
	staleAfter = 200 * time.Millisecond

	icmpPerSecond = 500
	icmpBurst     = 100
)

type sender struct {
	pacing    bool    // the controller is in charge, not QUIC's Reno
	pace      float64 // as last told to the carrier
	rates     rates
	pathSince time.Duration
	kept      int
	nextSeq   uint64
	// previous has the last packet of each flow, for the peer's resequencer.
	previous *[queue.Buckets]struct{ seq, milli uint32 }
	scratch  []byte
}

// kind is what a datagram carries.
type kind uint8

const (
	control kind = iota
	data
	probe
)

// flight is the ledger's note of a datagram.
type flight struct {
	sent     timestamp.Sent
	buffer   *packet.Buffer // if it may be resent
	numbered wire.Numbered
	size     uint16
	kind     kind
}

// Send takes parsed packets for the peer. It clamps MSS, answers or fragments
// what is too big, and queues the rest.
func (t *Tunnel) Send(packets []*packet.Buffer) {
	var answers [][]byte
	now := t.lock()
	t.touch(now)
	for _, b := range packets {
		switch {
		case t.closed:
			t.discard(b, drop.NoTunnel)
		case b.Len > t.sizer.mtu:
			answers = t.oversized(now, b, answers)
		default:
			packet.ClampMSS(b.Bytes(), &b.Info, t.sizer.segmentMTU)
			if !t.cfg.Terms.client {
				t.origins.reply(now, b.Bytes(), &b.Info)
			}
			t.enqueue(now, b)
		}
	}
	if now >= t.choresAt && !t.closed {
		t.chores(now)
	}
	t.unlock(now)
	t.deliver(answers)
}

func (t *Tunnel) enqueue(now time.Duration, b *packet.Buffer) {
	b.Flow = b.Info.FlowHash(t.seed)
	t.queue.Push(now, b)
}

// inject queues a packet of the tunnel's own making, which build appends to its argument.
func (t *Tunnel) inject(now time.Duration, build func([]byte) []byte) {
	b := packet.NewBuffer()
	b.Len = len(build(b.Bytes()))
	switch {
	case packet.Parse(b.Bytes(), &b.Info) != nil: // there was none to make
		b.Release()
	case b.Len > t.sizer.mtu:
		t.discard(b, drop.TooBig)
	default:
		t.enqueue(now, b)
	}
}

// oversized fragments b, or appends the error for its sender (RFC 9484, section 10.1).
func (t *Tunnel) oversized(now time.Duration, b *packet.Buffer, answers [][]byte) [][]byte {
	if packet.Fragment(b.Bytes(), t.sizer.segmentMTU, func(part *packet.Buffer) { t.enqueue(now, part) }) == nil {
		b.Release()
		return answers
	}
	if t.icmpRate.AllowN(t.epoch.Add(now), 1) {
		if answer := packet.AppendTooBig(nil, b.Bytes(), &b.Info, t.sizer.mtu); answer != nil {
			answers = append(answers, answer)
		}
	}
	t.discard(b, drop.TooBig)
	return answers
}

func (t *Tunnel) discard(b *packet.Buffer, why drop.Reason) {
	t.cfg.Drops.Add(why, 1)
	b.Release()
}

// pump sends for as long as the pace and the carrier allow: sparse flows, then
// resends, then the rest. It returns when to try again, unless news from the carrier will tell.
func (t *Tunnel) pump(now time.Duration) time.Duration {
	if t.datagrams == nil {
		t.fillStream(now)
		return never
	}
	for room := 0; t.ledger.Next() != nil || t.queue.Len() > 0; {
		if t.sender.pacing {
			if at, ok := t.controller.Next(now); !ok {
				return never
			} else if at > now && (!t.controller.Spare() || !t.queue.HasSparse()) {
				return at
			}
		}
		if room <= 0 {
			room = t.datagrams.Room()
		}
		if room <= 0 || t.ledger.Full() {
			break
		}
		if f := t.ledger.Next(); f != nil && !t.queue.HasSparse() {
			room -= t.resend(now, f)
		} else if b := t.queue.Pop(now); b != nil {
			room -= t.transmit(now, b)
		}
	}
	t.controller.Idle()
	return never
}

// transmit sends a packet for the first time, and returns the room that it took.
func (t *Tunnel) transmit(now time.Duration, b *packet.Buffer) int {
	t.departs(now, b)
	if b.Len > t.sizer.datagramMTU {
		t.transmitLarge(now, b)
		return 0
	}
	f := flight{kind: data}
	repairable := t.limits.own > 0 && t.sender.kept < maxKept
	if t.has(Feedback) {
		f.numbered = t.number(now, b)
	}
	if repairable {
		f.buffer = b
		t.sender.kept++
	}
	t.put(now, &f, b)
	if t.has(Feedback) {
		t.feedback.sent(f.sent)
	}
	t.ledger.Record(f, repairable)
	return charge(f.size)
}

// charge is no less than what the carrier counts a datagram as.
func charge(size uint16) int { return max(int(size), 256) }

func (t *Tunnel) departs(now time.Duration, b *packet.Buffer) {
	t.counts.txPackets++
	t.counts.txBytes += uint64(b.Len)
	if t.cfg.Terms.client {
		t.origins.request(now, b.Bytes(), &b.Info)
	}
}

// transmitLarge deals with a packet that fits the MTU of 1280, but no datagram.
func (t *Tunnel) transmitLarge(now time.Duration, b *packet.Buffer) {
	switch {
	case b.Len > t.sizer.mtu: // which has shrunk since
		t.discard(b, drop.TooBig)
	case len(t.writer.pending) > maxChunk:
		t.discard(b, drop.QueueFull)
	default:
		t.controller.Forget(t.controller.Send(now, b.Len+wireOverhead))
		t.writePacket(now, b)
	}
}

func (t *Tunnel) resend(now time.Duration, f *flight) int {
	// A packet that has waited this long was lost to congestion, and its sender knows.
	if f.buffer.Len > t.sizer.datagramMTU || now-f.sent.At() > max(retrans.Patience(t.limits.own, t.pinger.rtt1.value), staleAfter) {
		t.sender.kept--
		t.discard(f.buffer, drop.Lost)
		t.ledger.Skip()
		return 0
	}
	f.numbered.Resent = true
	t.put(now, f, f.buffer)
	t.counts.retransmitted++
	size := f.size
	t.ledger.Resent()
	return charge(size)
}

// put wraps a packet where it lies, and hands it to the carrier.
func (t *Tunnel) put(now time.Duration, f *flight, b *packet.Buffer) {
	start := packet.Headroom
	if t.has(Feedback) {
		start -= wire.NumberedLen
		f.numbered.Put(b.Raw[start:])
	}
	header := t.dataHeader(now)
	start -= len(header)
	copy(b.Raw[start:], header)
	datagram := b.Raw[start : packet.Headroom+b.Len]
	if f.buffer != nil {
		b = nil // the ledger keeps it
	}
	t.datagrams.Lend(datagram, b)
	f.size, f.sent = uint16(len(datagram)), t.controller.Send(now, len(datagram)+wireOverhead)
	t.asked(now)
}

// number gives a packet its place in the tunnel's order, and in its flow's.
func (t *Tunnel) number(now time.Duration, b *packet.Buffer) wire.Numbered {
	s := &t.sender
	n := wire.Numbered{Seq: uint32(s.nextSeq)}
	if s.nextSeq++; t.limits.own == 0 {
		return n
	}
	if s.previous == nil {
		s.previous = new([queue.Buckets]struct{ seq, milli uint32 })
	}
	// A predecessor that is past repair is not worth waiting for.
	last, milli := &s.previous[b.Flow%queue.Buckets], uint32(now/time.Millisecond)+math.MaxInt32
	if distance := n.Seq - last.seq; distance <= wire.MaxDistance && milli-last.milli <= uint32(t.limits.ownPatience/time.Millisecond) {
		n.Distance = uint16(distance)
	}
	last.seq, last.milli = n.Seq, milli
	return n
}

// sendControl sends a datagram past the queue and the pacer. It is never resent.
func (t *Tunnel) sendControl(now time.Duration, datagram []byte) (sent timestamp.Sent) {
	if !t.ledger.Full() {
		t.datagrams.Send(datagram)
		sent = t.recordControl(now, len(datagram), control)
	}
	return sent
}

func (t *Tunnel) recordControl(now time.Duration, size int, k kind) timestamp.Sent {
	sent := t.controller.Send(now, size+wireOverhead)
	t.ledger.Record(flight{sent: sent, size: uint16(size), kind: k}, false)
	return sent
}

// settle takes QUIC's verdict on a datagram.
func (t *Tunnel) settle(now time.Duration, fate carrier.Fate) {
	f, outcome := t.ledger.Settle(fate.ID, fate.Lost, t.limits.own)
	if outcome == retrans.Unknown {
		return
	}
	if !fate.Lost {
		t.heard(now)
	}
	if f.sent.At() >= t.sender.pathSince {
		if f.kind == probe || fate.Shared {
			t.controller.Forget(f.sent)
		} else {
			t.controller.Settle(now, f.sent, fate.Lost)
		}
		if f.kind == data && !fate.Lost {
			t.controller.Expect(now)
		}
		t.sized(now, &f, fate.Lost)
	}
	if outcome == retrans.Abandoned && f.kind == data {
		t.cfg.Drops.Add(drop.Lost, 1)
	}
	if outcome != retrans.Waiting && f.buffer != nil {
		t.sender.kept--
		f.buffer.Release()
	}
}
