package tunnel

import (
	"math"
	"net/netip"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/packet"
)

const (
	maxOrigins = 64
	// A host's traffic counts half as much after each weightHalfLife.
	weightHalfLife = 500 * time.Millisecond
	// An echo is answered at once. TCP's answers can be late, or stuck behind the
	// flow's own queue, for seconds on end, so their minimum is kept for longer.
	echoPeriod = 1500 * time.Millisecond
	tcpPeriod  = 10 * time.Second
	answerWait = 2 * time.Second
	// A bare ACK asks for no answer. The time until it is echoed is a round trip
	// only if the other side was sending all along: streamProof packets.
	streamProof = 4
)

// origins measures RTT2 from the traffic itself: the time from a packet that
// goes to a host beyond the proxy until that host's answer.
type origins struct {
	hosts     []origin
	index     map[netip.Addr]int
	last      int
	weighedAt time.Duration
	news      bool // a host has been timed for the first time
	rtt2      Estimate
}

type origin struct {
	addr   netip.Addr
	weight float64 // recent bytes, both ways
	rtt    lowest
	asked  [signals]question // one of each kind at a time
	port   uint16            // and its timestamp, of the latest TCP connection to send
	stamp  uint32
}

// A signal is a kind of packet that draws an answer.
type signal uint8

const (
	handshake signal = iota // of TCP or QUIC
	tcpTimestamp
	echo
	signals
)

type question struct {
	at    time.Duration
	token uint32 // what the answer repeats
	port  uint16 // the asker's
	seen  uint8  // packets of the connection since
	bare  bool
	open  bool
}

// find returns a host's entry. The least used one makes way for a new one.
func (o *origins) find(addr netip.Addr) *origin {
	if o.last < len(o.hosts) && o.hosts[o.last].addr == addr {
		return &o.hosts[o.last]
	}
	i, known := o.index[addr]
	if !known {
		if i = len(o.hosts); i < maxOrigins {
			o.hosts = append(o.hosts, origin{})
		} else {
			i = o.lightest()
			delete(o.index, o.hosts[i].addr)
		}
		if o.index == nil {
			o.index = map[netip.Addr]int{}
		}
		o.hosts[i], o.index[addr] = origin{addr: addr}, i
	}
	o.last = i
	return &o.hosts[i]
}

func (o *origins) lightest() (least int) {
	for i := range o.hosts {
		if o.hosts[i].weight < o.hosts[least].weight {
			least = i
		}
	}
	return least
}

// request takes a packet on its way to the origin.
func (o *origins) request(now time.Duration, pkt []byte, info *packet.Info) {
	host := o.find(info.Dst)
	host.weight += float64(len(pkt))
	ask := func(s signal, token uint32, bare bool) {
		// A repeat makes the answer ambiguous; the later time can only err low by a moment.
		// Data replaces a bare ACK, which would otherwise time the pause between two requests.
		if q := &host.asked[s]; !q.open || now-q.at > answerWait || (q.bare && !bare) ||
			(s != tcpTimestamp && q.port == info.SrcPort && q.token == token) {
			*q = question{at: now, token: token, port: info.SrcPort, bare: bare, open: true}
		}
	}
	switch info.Protocol {
	case packet.ProtoTCP:
		switch h, ok := packet.TCP(pkt, info); {
		case !ok || h.Flags&(packet.TCPFin|packet.TCPRst) != 0:
		case h.Flags&packet.TCPSyn != 0:
			ask(handshake, h.Seq+1, false)
		case h.HasTimestamps && (info.SrcPort != host.port || int32(h.TSVal-host.stamp) > 0):
			// The echo dates the first packet with this timestamp, so only that one may ask.
			host.port, host.stamp = info.SrcPort, h.TSVal
			ask(tcpTimestamp, h.TSVal, h.PayloadLen == 0)
		}
	case packet.ProtoUDP:
		// A client's Initial fills 1200 bytes (RFC 9000, section 14.1).
		if isQUICLongHeader(pkt, info) && len(pkt)-info.Offset >= 1208 && !host.asked[handshake].recent(now, info.SrcPort) {
			ask(handshake, 0, false)
		}
	default:
		if id, seq, reply, ok := packet.Echo(pkt, info); ok && !reply {
			ask(echo, uint32(id)<<16|uint32(seq), false)
		}
	}
}

// recent reports whether port has just asked, and so is still in the same handshake.
func (q *question) recent(now time.Duration, port uint16) bool {
	return q.port == port && now-q.at <= answerWait
}

// reply takes a packet that has come from the origin.
func (o *origins) reply(now time.Duration, pkt []byte, info *packet.Info) {
	host := o.find(info.Src)
	host.weight += float64(len(pkt))
	answer := func(s signal, token uint32, period time.Duration) {
		q := &host.asked[s]
		if !q.open || q.port != info.DstPort {
			return
		}
		q.seen = min(q.seen+1, streamProof)
		if token != q.token && (s != tcpTimestamp || int32(token-q.token) < 0) {
			return
		}
		if q.open = false; !q.bare || q.seen == streamProof || now-q.at < host.rtt.value {
			o.news = o.news || !host.rtt.known
			host.rtt.add(now, now-q.at, period)
		}
	}
	switch info.Protocol {
	case packet.ProtoTCP:
		if h, ok := packet.TCP(pkt, info); ok && h.Flags&packet.TCPAck != 0 {
			if answer(handshake, h.Ack, tcpPeriod); h.HasTimestamps {
				answer(tcpTimestamp, h.TSEcr, tcpPeriod)
			}
		}
	case packet.ProtoUDP:
		if isQUICLongHeader(pkt, info) {
			answer(handshake, 0, tcpPeriod)
		}
	default:
		if id, seq, reply, ok := packet.Echo(pkt, info); ok && reply {
			answer(echo, uint32(id)<<16|uint32(seq), echoPeriod)
		}
	}
}

// isQUICLongHeader knows versions 1 and 2 (RFC 9000, section 17.2; RFC 9369).
func isQUICLongHeader(pkt []byte, info *packet.Info) bool {
	udp := pkt[info.Offset:]
	if info.Fragment || len(udp) < 13 || udp[8]&0x80 == 0 {
		return false
	}
	version := [4]byte(udp[9:13])
	return version == [4]byte{0, 0, 0, 1} || version == [4]byte{0x6b, 0x33, 0x43, 0xcf}
}

// weigh sets rtt2 to the mean of the hosts' round trips by their traffic, or
// to target's if that is valid, less the part that is the tunnel's own.
func (o *origins) weigh(now time.Duration, tunnel Estimate, target netip.Addr) {
	decay := math.Exp2(-float64(now-o.weighedAt) / float64(weightHalfLife))
	o.weighedAt, o.news = now, false
	var sum, weights float64
	for i := range o.hosts {
		host := &o.hosts[i]
		if host.rtt.known && (!target.IsValid() || host.addr == target) {
			sum, weights = sum+host.weight*float64(host.rtt.value), weights+host.weight
		}
		host.weight *= decay
	}
	if weights >= 1 && tunnel.Known {
		o.rtt2 = Estimate{max(time.Duration(sum/weights)-tunnel.Value, 0), true}
	}
}
