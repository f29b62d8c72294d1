// Package rig builds the lab of one measurement, and runs a tunnel in it:
// tunnelctl, or a peer to compare it with.
package rig

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/traffic"
)

// Pool holds the clients' addresses inside every kind of tunnel.
var Pool = netip.MustParsePrefix("100.96.0.0/16")

// A Layout describes a lab. Its zero value is one client, with veth on both hops.
type Layout struct {
	// LastMile applies each way. Its Delay is taken from RTT1.
	LastMile   netlab.Shape
	RTT1, RTT2 time.Duration
	// Clients, if not zero, is the number of client hosts. They share an
	// emulated last mile through a router, or else have a veth each.
	Clients int
	// Tick, if not zero, makes emulated links deliver only that often, at the same
	// mean delay. Every process then wakes less, for a little jitter.
	Tick time.Duration
}

// A Lab is hosts, links and the processes that run there. The origin has no
// route to the clients, so no traffic can go round a tunnel unnoticed.
type Lab struct {
	*nslab.Topology
	Clients []*nslab.Host
	// Echo, if not nil, gets the output of processes as they write it.
	Echo io.Writer

	// The ends of the tunnel that were started last.
	ProxyEnd   *Process
	ClientEnds []*Process

	dir       string
	processes []*Process
}

// New builds a lab whose random losses follow from seed.
func New(layout Layout, seed uint64) (*Lab, error) {
	emulate := func(s netlab.Shape, rtt time.Duration) *netlab.Config {
		if s.Delay = rtt / 2; s == (netlab.Shape{}) {
			return nil
		}
		if s.Batch == 0 && s.Delay >= layout.Tick {
			s.Batch, s.Delay = layout.Tick, s.Delay-layout.Tick/2
		}
		return &netlab.Config{Up: s, Down: s, Seed: seed}
	}
	t, err := nslab.NewTopology(nslab.Config{LastMile: emulate(layout.LastMile, layout.RTT1), Backbone: emulate(netlab.Shape{}, layout.RTT2)})
	if err != nil {
		return nil, err
	}
	l := &Lab{Topology: t, Clients: []*nslab.Host{t.Client}}
	if l.dir, err = os.MkdirTemp("", "bench"); err == nil && layout.Clients > 0 {
		err = l.addClients(layout.Clients)
	}
	if err != nil {
		l.Close()
		return nil, err
	}
	l.ClientEnds = make([]*Process, len(l.Clients))
	return l, nil
}

func (l *Lab) addClients(count int) error {
	gateway := l.Proxy
	if l.LastMile != nil {
		gateway = l.Client
		if err := errors.Join(gateway.Forward(), l.Proxy.Route(netip.MustParsePrefix("192.168.0.0/16"), nslab.Client4, nslab.Downlink)); err != nil {
			return err
		}
	}
	l.Clients = nil
	for i := range count {
		h, err := l.Host(fmt.Sprint("client", i+1))
		if err != nil {
			return err
		}
		far := gateway.End(fmt.Sprint("lan", i), fmt.Sprintf("192.168.%d.1/24", i))
		if _, err := l.Connect(h.End(nslab.Uplink, fmt.Sprintf("192.168.%d.2/24", i)), far, nil); err != nil {
			return err
		}
		if err := h.DefaultRoute(nslab.Uplink, far.Addrs[0].Addr()); err != nil {
			return err
		}
		l.Clients = append(l.Clients, h)
	}
	return nil
}

// RouteBack lets the origin answer a prefix on the clients' side without NAT.
func (l *Lab) RouteBack(prefix netip.Prefix) error {
	return errors.Join(l.Proxy.Forward(), l.Origin.Route(prefix, nslab.Egress4, nslab.Uplink))
}

// OuterPackets returns how many have crossed the proxy's end of the last mile,
// either way. On a veth, a batch that the kernel never had to split counts as one.
func (l *Lab) OuterPackets() (total float64) {
	for _, way := range []string{"rx", "tx"} {
		var count float64
		text, _ := l.Proxy.ReadFile(fmt.Sprintf("/sys/class/net/%s/statistics/%s_packets", nslab.Downlink, way))
		_, _ = fmt.Sscan(string(text), &count)
		total += count
	}
	return total
}

// Close ends all that runs in the lab.
func (l *Lab) Close() {
	l.Topology.Close()
	_ = os.RemoveAll(l.dir)
}

// A Tunnel is one kind of tunnel in one lab.
type Tunnel interface {
	// Serve starts the proxy's end.
	Serve(ctx context.Context) error
	// Connect starts the end on one of the lab's Clients, and returns once traffic flows.
	Connect(ctx context.Context, client int) error
	// Dialer reaches the origin from that client.
	Dialer(client int, c nslab.Congestion) nslab.DialFunc
}

// viaKernel is the part of a Tunnel that all those with a kernel device share.
type viaKernel struct{ lab *Lab }

func (k viaKernel) Dialer(client int, c nslab.Congestion) nslab.DialFunc {
	return k.lab.Clients[client].Dialer(c)
}

func (k viaKernel) awaitPing(ctx context.Context, client int) error {
	return k.lab.Await(ctx, "a ping through the tunnel", func() error {
		_, err := traffic.Ping(k.lab.Clients[client], nslab.Origin4, time.Second)
		return err
	})
}

// Await retries until try succeeds, or a process of the lab has ended.
func (l *Lab) Await(ctx context.Context, what string, try func() error) error {
	const patience, pause = 30 * time.Second, 20 * time.Millisecond
	for start := time.Now(); ; time.Sleep(pause) {
		err := try()
		if err == nil {
			return nil
		}
		if stop := errors.Join(ctx.Err(), l.Crashed()); stop != nil {
			return stop
		}
		if time.Since(start) > patience {
			return fmt.Errorf("waited %v for %s: %w", patience, what, err)
		}
	}
}

// innerAddr is the address of a peer's client, or with -1 of its proxy.
func innerAddr(client int) netip.Addr {
	a := Pool.Addr().As4()
	a[3] = byte(client + 2)
	return netip.AddrFrom4(a)
}

// routeProxy gives a peer's device the forwarding and NAT that tunnelctl sets
// up for itself, so that the kernel does the same work for both.
func (l *Lab) routeProxy(device string, mtu int) error {
	return errors.Join(
		l.Proxy.Configure(device, mtu, netip.PrefixFrom(innerAddr(-1), Pool.Bits())),
		l.Proxy.Forward(),
		l.Proxy.Do(masquerade))
}

func (l *Lab) routeClient(client int, device string, mtu int) error {
	h := l.Clients[client]
	return errors.Join(
		h.Configure(device, mtu, netip.PrefixFrom(innerAddr(client), 32)),
		h.Route(netip.PrefixFrom(nslab.Origin4, 32), netip.Addr{}, device))
}
