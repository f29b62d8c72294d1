package userspace

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/netstack"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

// errorRate bounds the ICMP errors that a Forwarder sends in a second (RFC 4443 §2.4).
const errorRate = 1000

// ForwarderConfig describes a Forwarder.
type ForwarderConfig struct {
	// Addresses are the proxy's own inside the tunnels. They answer ping.
	Addresses []netip.Addr
	// DNS, if valid, gets what is sent to port 53 of Addresses.
	DNS netip.AddrPort
	// UserOf names who has a client's address. If it is nil, each address is a user.
	UserOf func(netip.Addr) string
	// Drops and Logger may be nil.
	Drops  *drop.Counters
	Logger *slog.Logger
}

// Forwarder is a tun.Device that carries TCP, UDP and ping to their
// destinations through ordinary sockets. It has no policy: whoever writes a
// packet has decided that its destination may be reached.
type Forwarder struct {
	*netstack.Stack
	own   []netip.Addr
	dns   netip.AddrPort
	drops *drop.Counters
	log   *slog.Logger
	flows *flowTable

	errors   *rate.Limiter
	noPing   sync.Once
	complain rate.Sometimes

	ctx  context.Context // ends at Close
	stop context.CancelFunc
}

// NewForwarder returns a Forwarder, which opens sockets as packets call for them.
func NewForwarder(cfg ForwarderConfig) *Forwarder {
	f := &Forwarder{
		own:      slices.Clone(cfg.Addresses),
		dns:      cfg.DNS,
		drops:    cmp.Or(cfg.Drops, new(drop.Counters)),
		log:      orDiscard(cfg.Logger),
		flows:    newFlowTable(flowLimit()),
		errors:   rate.NewLimiter(errorRate, errorRate),
		complain: rate.Sometimes{Interval: time.Minute},
	}
	if cfg.UserOf != nil {
		f.flows.userOf = cfg.UserOf
	}
	f.ctx, f.stop = context.WithCancel(context.Background())
	f.Stack = netstack.New(netstack.Config{Drops: f.drops, Gateway: gateway{f}})
	return f
}

// Close ends every flow.
func (f *Forwarder) Close() error {
	f.stop()
	err := f.Stack.Close()
	f.flows.close()
	return err
}

// Write implements tun.Device. It never waits for Read.
func (f *Forwarder) Write(packets [][]byte) error {
	start := 0
	for i, p := range packets {
		if f.forStack(p) {
			continue
		}
		if err := f.Stack.Write(packets[start:i]); err != nil {
			return err
		}
		start = i + 1
	}
	return f.Stack.Write(packets[start:])
}

// forStack deals with p unless it is for the stack, which would answer a ping
// in the name of any address.
func (f *Forwarder) forStack(p []byte) bool {
	var info, inner packet.Info
	switch {
	case packet.Parse(p, &info) != nil:
		f.drops.Add(drop.Malformed, 1)
	case !oneHost(info.Dst):
		f.drops.Add(drop.NoRoute, 1)
	case info.Protocol == packet.ProtoTCP || info.Protocol == packet.ProtoUDP:
		return true
	case packet.Quoted(p, &info, &inner):
		if inner.Protocol == packet.ProtoTCP {
			return !info.Fragment
		}
		f.heedError(p, &info, &inner)
	case !f.ping(p, &info):
		f.drops.Add(drop.Prohibited, 1)
		f.sendError(packet.AppendUnreachable(nil, p, &info, drop.Prohibited))
	}
	return false
}

// oneHost is false for addresses that a socket takes to mean this host, or many.
func oneHost(a netip.Addr) bool {
	return !a.IsUnspecified() && !a.IsMulticast() && a != netip.AddrFrom4([4]byte{255, 255, 255, 255})
}

// destination returns where a socket must connect for to, if anywhere.
func (f *Forwarder) destination(to netip.AddrPort) (netip.AddrPort, bool) {
	if slices.Contains(f.own, to.Addr()) {
		return f.dns, to.Port() == dnsPort && f.dns.IsValid()
	}
	return to, to.Port() != 0
}

func (f *Forwarder) sendError(pkt []byte) {
	if pkt != nil && f.errors.Allow() {
		f.Send(pkt)
	}
}

// report tells the sender of a flow what a socket's error means, and returns
// false if ICMP has no word for it.
func (f *Forwarder) report(key flowKey, err error) bool {
	quote := packet.AppendHeaders(nil, key.from, key.to, key.protocol, 0)
	var info packet.Info
	switch {
	case packet.Parse(quote, &info) != nil:
		return false
	case errors.Is(err, syscall.ECONNREFUSED) && key.protocol == packet.ProtoUDP:
		quote = packet.AppendPortUnreachable(nil, quote, &info)
	case errors.Is(err, syscall.EACCES), errors.Is(err, syscall.EPERM):
		quote = packet.AppendUnreachable(nil, quote, &info, drop.Prohibited)
	case errors.Is(err, syscall.ENETUNREACH), errors.Is(err, syscall.EHOSTUNREACH), errors.Is(err, syscall.EADDRNOTAVAIL):
		quote = packet.AppendUnreachable(nil, quote, &info, drop.NoRoute)
	default:
		return false
	}
	f.sendError(quote)
	return quote != nil
}

// full counts a packet that found no room for its flow.
func (f *Forwarder) full(from netip.Addr) {
	f.drops.Add(drop.QueueFull, 1)
	f.complain.Do(func() {
		f.log.Warn("refusing new flows: too many are open", "client", from, "limit", f.flows.limit,
			"per_user", f.flows.perUser, "per_client", f.flows.perClient)
	})
}

// gateway keeps the stack's callbacks out of Forwarder's methods.
type gateway struct{ *Forwarder }

// HandleTCP connects first, so that the client learns whether the destination is there.
func (f gateway) HandleTCP(r *netstack.Request) {
	to, ok := f.destination(r.To)
	if !ok {
		r.Refuse()
		return
	}
	if !f.flows.reserve(r.From.Addr()) {
		f.full(r.From.Addr())
		r.Refuse()
		return
	}
	defer f.flows.release(r.From.Addr())

	dialer := net.Dialer{Timeout: dialTimeout}
	far, err := dialer.DialTCP(f.ctx, "tcp", netip.AddrPort{}, to)
	if err != nil {
		// A kernel heeds ICMP only if it quotes the SYN's sequence number, so a
		// reset follows the reason.
		f.report(flowKey{packet.ProtoTCP, r.From, r.To}, err)
		r.Refuse()
		return
	}
	defer far.Close()
	defer context.AfterFunc(f.ctx, func() { reset(far) })()
	near, err := r.Accept()
	if err != nil {
		reset(far)
		return
	}
	defer near.Close()
	defer context.AfterFunc(f.ctx, func() { reset(near) })()
	relay(near, far)
	near.AwaitEnd() // a client that does not read keeps paying for the flow
}
