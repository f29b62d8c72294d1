package tunnel

import (
	"time"

	"golang.org/x/time/rate"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/wire"
	"github.com/tunnelctl/tunnelctl/timestamp"
)

const (
	// A tunnel is active for this long after an IP packet. It then PINGs at
	// busyPing if busyPackets have passed since the last, and otherwise at lightPing.
	activeFor   = 2 * time.Second
	busyPing    = 200 * time.Millisecond
	busyPackets = 32
	lightPing   = 2 * time.Second
	// An idle client slows to idlePing, which keeps NAT bindings open. An idle proxy is silent.
	idlePing = 15 * time.Second
	// signalPing is the fastest that PINGs go when they are the controller's only signal.
	signalPing = 10 * time.Millisecond

	// A peer that has answered nothing for stallAfter and three round trips is
	// stalled. TCP's own recovery can take longer.
	stallAfter    = time.Second
	stallAfterTCP = 4 * time.Second

	rttPeriod = 4 * time.Second

	repliesPerSecond = 250
	replyBurst       = 100
	maxPings         = 32 // unanswered ones that are remembered
)

// pinger is the state of the PING context (PING and TIMESTAMP draft, section 2).
type pinger struct {
	nextSeq     uint64
	outstanding [maxPings]sentPing
	lastAt      time.Duration
	packets     uint64 // the tunnel's count at lastAt
	wanted      bool
	replyRate   *rate.Limiter

	rtt1     lowest
	rtt      time.Duration // smoothed, queues included
	oneWay   timestamp.OneWay
	oneWayAt time.Duration

	waiting bool // something was sent since the peer was last heard
	askedAt time.Duration
	heardAt time.Duration
	stalled bool
}

type sentPing struct {
	seq  uint64
	at   time.Duration
	sent timestamp.Sent
	size int // if padded, to that
	via  route
	live bool
}

func (p *pinger) restart(now, rtt time.Duration) {
	*p = pinger{nextSeq: p.nextSeq, replyRate: p.replyRate, lastAt: now, wanted: true, rtt: rtt}
}

// asked notes that the peer owes a sign of life.
func (t *Tunnel) asked(now time.Duration) {
	if p := &t.pinger; !p.waiting {
		p.waiting, p.askedAt = true, now
		t.choresAt = min(t.choresAt, now+busyPing+2*p.rtt)
	}
}

func (t *Tunnel) heard(now time.Duration) {
	p := &t.pinger
	if p.stalled {
		t.choresAt = now
	}
	p.waiting, p.stalled, p.heardAt = false, false, now
}

// transportRTT takes QUIC's round-trip sample, which stands in for a peer without PING.
func (t *Tunnel) transportRTT(now, rtt time.Duration) {
	t.heard(now)
	t.pinger.rtt += (rtt - t.pinger.rtt) / 8
	if !t.has(Ping) {
		t.pinger.rtt1.add(now, rtt, rttPeriod)
	}
}

// ping sends the PING that is due, and returns when to come back.
func (t *Tunnel) ping(now time.Duration) time.Duration {
	p := &t.pinger
	next := never
	if t.has(Ping) {
		if p.wanted || now-p.lastAt >= t.pingInterval(now) {
			p.wanted, p.lastAt, p.packets = false, now, t.packets()
			t.sendPing(now, t.usualRoute())
		}
		if interval := t.pingInterval(now); interval != never {
			next = p.lastAt + interval
		}
	}
	if !p.waiting || p.stalled {
		return next
	}
	stallAt := p.askedAt + stallAfter + 3*p.rtt
	if t.datagrams == nil {
		stallAt += stallAfterTCP - stallAfter
	}
	if p.stalled = now >= stallAt; p.stalled {
		return next
	}
	// Come back to ask again, should this go unanswered.
	return min(next, stallAt, now+busyPing+2*p.rtt)
}

func (t *Tunnel) pingInterval(now time.Duration) time.Duration {
	p := &t.pinger
	switch idle := now - t.activeAt; {
	case p.stalled && t.cfg.Terms.client:
		return time.Second
	case p.stalled:
		return never
	case t.measurable() && !t.has(Feedback) && !t.settings.NoPacing && now-t.contexts.headerAt < busyPing:
		return max(signalPing, p.rtt/8)
	case t.packets()-p.packets >= busyPackets, p.waiting && now-p.askedAt >= busyPing/2+p.rtt:
		return busyPing
	case t.cfg.Terms.client && now-t.sender.pathSince < activeFor:
		return busyPing // RTT1 is a minimum, and a new path has no samples yet
	case t.cfg.Terms.client:
		return min(max(2*(p.lastAt-t.activeAt), lightPing), idlePing)
	case idle < activeFor:
		return 2 * lightPing
	}
	return never
}

func (t *Tunnel) packets() uint64 { return t.counts.txPackets + t.counts.rxPackets }

// newPing returns a PING request on a context, padded to size if that is not 0.
func (t *Tunnel) newPing(now time.Duration, context uint64, via route, size int) ([]byte, *sentPing) {
	p := &t.pinger
	note := &p.outstanding[p.nextSeq/2%maxPings]
	*note = sentPing{seq: p.nextSeq, at: now, size: size, via: via, live: true}
	b := t.appendHeader(t.sender.scratch[:0], now, context, via)
	b = wire.AppendPing(b, p.nextSeq, size-len(wire.AppendPing(b, p.nextSeq, 0)))
	p.nextSeq += 2
	t.sender.scratch = b
	t.asked(now)
	return b, note
}

func (t *Tunnel) sendPing(now time.Duration, via route) {
	b, note := t.newPing(now, t.contexts.ping, via, 0)
	note.sent = t.sendVia(now, b, via)
}

func (t *Tunnel) sendVia(now time.Duration, datagram []byte, via route) (sent timestamp.Sent) {
	switch {
	case via == byDatagram:
		return t.sendControl(now, datagram)
	case len(t.writer.pending) < 2*maxChunk:
		t.write(&wire.Datagram{Payload: datagram})
	}
	return sent
}

func (t *Tunnel) receivePing(now time.Duration, context uint64, body []byte, peer stamp, via route) {
	p := &t.pinger
	seq, _, err := wire.ParsePing(body)
	switch {
	case err != nil:
		t.cfg.Drops.Add(drop.Malformed, 1)
	case seq%2 == 1:
		if note := &p.outstanding[seq/2%maxPings]; note.live && note.seq == seq-1 {
			note.live = false
			t.pingAnswered(now, note, peer)
		}
	case !p.replyRate.AllowN(t.epoch.Add(now), 1):
		t.cfg.Drops.Add(drop.RateLimited, 1)
	default:
		t.sender.scratch = wire.AppendPing(t.appendHeader(t.sender.scratch[:0], now, context, via), seq+1, 0)
		t.sendVia(now, t.sender.scratch, via)
	}
}

func (t *Tunnel) pingAnswered(now time.Duration, note *sentPing, peer stamp) {
	p := &t.pinger
	if note.size > 0 {
		t.probeAnswered(now, note)
		return
	}
	if !p.rtt1.known {
		t.choresAt = now
	}
	p.rtt1.add(now, now-note.at, rttPeriod)
	if t.datagrams == nil {
		p.rtt += (now - note.at - p.rtt) / 8
	}
	if !peer.ok {
		return
	}
	p.oneWay.Add(now, note.at, peer.at, 0)
	if p.oneWayAt = now; note.via == byDatagram && !t.has(Feedback) {
		t.controller.Arrived(now, note.sent, peer.at)
	}
}
