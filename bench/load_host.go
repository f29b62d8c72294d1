package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/tunnelctl/tunnelctl/bench/internal/load"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

var (
	firstPacket  = metric{"up to first packet", "ms"}
	clientCPU    = metric{"client's CPU", "% of a core"}
	proxyCPU     = metric{"proxy's CPU", "% of a core"}
	idleUp       = metric{"packets up", "in 5 s"}
	idleDown     = metric{"packets down", "in 5 s"}
	routeChanges = metric{"route changes", "per s"}
)

// startup runs `up` on a host with no daemon, while pings try to get through.
type startup struct{}

func (startup) measure(ctx context.Context, t *trial) error {
	p, err := t.product()
	if err != nil {
		return err
	}
	if err := p.Serve(ctx); err != nil {
		return err
	}
	invite, err := p.Invite()
	if err != nil {
		return err
	}
	pinger, err := load.Ping(ctx, t.lab.Clients[0], 2*time.Millisecond)
	if err != nil {
		return err
	}
	start := time.Now()
	if err := p.Up(0, invite); err != nil {
		return err
	}
	return t.lab.Await(ctx, "a ping through the tunnel", func() error {
		pings := answered(pinger.Echoes(start, time.Now()), start)
		if len(pings) == 0 {
			return errors.New("none was answered")
		}
		t.readings[firstPacket] = 1000*pings[0].X + pings[0].Y
		return nil
	})
}

// recordCPU waits for the row's duration, and returns how long that really took.
func (t *trial) recordCPU(ctx context.Context) (time.Duration, error) {
	client, proxy := t.lab.ClientEnds[0], t.lab.ProxyEnd
	start, clientBefore, proxyBefore := time.Now(), client.CPU(), proxy.CPU()
	err := load.Sleep(ctx, t.duration)
	took := time.Since(start)
	t.readings[clientCPU], t.readings[proxyCPU] = ofCore(client.CPU()-clientBefore, took), ofCore(proxy.CPU()-proxyBefore, took)
	return took, err
}

func ofCore(used, in time.Duration) float64 { return 100 * used.Seconds() / in.Seconds() }

// idle leaves a tunnel alone. Its link must be an emulated one, which counts packets.
type idle struct{}

func (idle) measure(ctx context.Context, t *trial) error {
	if err := t.connect(ctx, 1); err != nil {
		return err
	}
	if err := load.Sleep(ctx, t.warmup); err != nil {
		return err
	}
	link := t.lab.LastMile
	up, down := link.Stats(netlab.Up).Offered, link.Stats(netlab.Down).Offered
	took, err := t.recordCPU(ctx)
	if err != nil {
		return err
	}
	t.readings[idleUp] = float64(link.Stats(netlab.Up).Offered-up) * 5 / took.Seconds()
	t.readings[idleDown] = float64(link.Stats(netlab.Down).Offered-down) * 5 / took.Seconds()
	return t.stillCarries(ctx)
}

// stillCarries keeps a dead tunnel from passing as a thrifty one.
func (t *trial) stillCarries(ctx context.Context) error {
	origin, err := load.Listen(ctx, t.lab.Origin, nslab.Cubic)
	if err != nil {
		return err
	}
	if _, err := origin.Fetch(ctx, t.tunnel.Dialer(0, nslab.Cubic), netlab.Down, 1); err != nil {
		return fmt.Errorf("the tunnel no longer carries traffic: %w", err)
	}
	return nil
}

// churn fills the client's routing table, and keeps replacing its oldest routes.
type churn struct{ routes, perSecond int }

func (c churn) measure(ctx context.Context, t *trial) error {
	table, err := nslab.Get(t.lab.Clients[0], func() (*netlink.Handle, error) { return netlink.NewHandle() })
	if err != nil {
		return err
	}
	defer table.Close()
	route := func(i int) *netlink.Route {
		return &netlink.Route{Dst: &net.IPNet{IP: net.IP{10, byte(i >> 16), byte(i >> 8), byte(i)}, Mask: net.CIDRMask(32, 32)}, Gw: nslab.Proxy4.AsSlice()}
	}
	for i := range c.routes {
		if err := table.RouteAdd(route(i)); err != nil {
			return fmt.Errorf("add a route: %w", err)
		}
	}
	if err := t.connect(ctx, 1); err != nil {
		return err
	}

	ctx, stop := context.WithCancelCause(ctx)
	var changes atomic.Int64
	stopped := make(chan struct{})
	defer func() { stop(nil); <-stopped }()
	go func() {
		defer close(stopped)
		for start, i := time.Now(), 0; ctx.Err() == nil; i++ {
			if err := errors.Join(table.RouteDel(route(i)), table.RouteAdd(route(i+c.routes))); err != nil {
				stop(fmt.Errorf("change a route: %w", err))
			}
			time.Sleep(time.Duration(changes.Add(2))*time.Second/time.Duration(c.perSecond) - time.Since(start))
		}
	}()
	if err := load.Sleep(ctx, t.warmup); err != nil {
		return err
	}
	before := changes.Load()
	took, err := t.recordCPU(ctx)
	if err != nil {
		return err
	}
	t.readings[routeChanges] = float64(changes.Load()-before) / took.Seconds()
	return t.stillCarries(ctx)
}
