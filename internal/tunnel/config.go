package tunnel

import (
	"errors"
	"net/netip"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// ErrOverloaded is wrapped by the error of a tunnel whose peer went past a limit.
var ErrOverloaded = errors.New("the peer went past a limit")

// MaxRetx is the most resends of one datagram, whatever the peer asks for.
const MaxRetx = 64

// Config ties a tunnel to its owner. The functions run on the tunnel's own
// goroutines, with no lock held unless stated.
type Config struct {
	Terms    Terms
	Settings Settings
	// Drops counts every packet that the tunnel discards.
	Drops *drop.Counters
	// Admit judges each packet from the peer. The tunnel counts a refusal and
	// answers it with ICMP. Admit runs under the tunnel's lock: it must be
	// quick, and must not call the tunnel.
	Admit func(pkt []byte, info *packet.Info) drop.Reason
	// Deliver gets the packets from the peer, and the ICMP errors about packets
	// given to Send. It must not keep them, and may be called concurrently.
	Deliver func(packets [][]byte) error
	// Capsule gets the address, route, DNS and PREF64 capsules, in order. An
	// error ends the tunnel; the peer is told why if it wraps wire.ErrMalformed
	// or ErrOverloaded.
	Capsule func(wire.Capsule) error
	// Changed, if not nil, is called when Path has changed. It must not block.
	Changed func()
}

// Settings is what can change while a tunnel runs.
type Settings struct {
	// RetxMin and RetxMax bound the limit that a client chooses for both ends;
	// equal values fix it. A proxy follows its client, up to RetxMax.
	RetxMin, RetxMax int
	// RTTTarget, if valid, is pinged from RTTSource to measure RTT2.
	RTTTarget, RTTSource netip.Addr
	// MTU, if not zero, is a ceiling.
	MTU int

	NoPacing     bool // leave congestion control to QUIC's Reno
	NoResequence bool // deliver packets as they arrive
	NoFairQueue  bool // one tail-drop queue in place of FQ-CoDel
}

// Path is what the owner has to act on.
type Path struct {
	// MTU is the largest IP packet that Send accepts whole.
	MTU int
	// NoIPv6 means that 1280 bytes cannot get through (RFC 9484, section 7.2).
	// MTU is under 1280 only then, or if Settings.MTU is.
	NoIPv6 bool
	// Stalled means that the peer has answered nothing for a second or more,
	// although asked to. It clears when the peer is heard again. An idle tunnel
	// asks only every few seconds.
	Stalled bool
	// Redial means that only a new connection can bring the packet size down
	// to what the path now carries.
	Redial bool
}

// Estimate is a duration that may not have been measured yet.
type Estimate struct {
	Value time.Duration
	Known bool
}

// Stats is a snapshot of a tunnel's figures.
type Stats struct {
	Path
	Extensions Extensions
	PMTUState  string // as RFC 8899 names it, in lower case

	RTT1, RTT2 Estimate
	// DelayOut and DelayIn are the one-way delays to and from the peer.
	DelayOut, DelayIn Estimate
	// QueueOut and QueueIn are the parts of those spent in the path's queues.
	QueueOut, QueueIn Estimate
	// Loss is the fraction of recent datagrams lost on the way to the peer,
	// before repair.
	Loss      float64
	LossKnown bool

	RetxLimit     int    // this end's
	PeerRetxLimit int    // the one last sent to the peer
	Retransmitted uint64 // datagrams resent
	Repaired      uint64 // packets received only thanks to a resend

	Controller string  // "delay" or "reno"; "tcp" over HTTP/2 and HTTP/1.1
	Pace       float64 // bits per second; 0 if not pacing

	TxBytes, RxBytes     uint64 // of IP packets
	TxPackets, RxPackets uint64

	Warnings []string
}
