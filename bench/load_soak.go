package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"os"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/tunnelctl/tunnelctl/bench/internal/load"
	"github.com/tunnelctl/tunnelctl/bench/internal/rig"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/traffic"
)

var (
	streamed    = metric{"sent each way", "MB"}
	undelivered = metric{"bytes not delivered", ""}
	faultCount  = metric{"faults", ""}
)

func memoryChange(end string) metric     { return metric{end + "'s memory, end over start", "times"} }
func goroutineChange(end string) metric  { return metric{end + "'s goroutines gained", ""} }
func descriptorChange(end string) metric { return metric{end + "'s descriptors gained", ""} }

const (
	soakRate = 10 * netlab.Mbit
	// calm is how many warm-ups the ends get to finish with old paths and connections before they are counted.
	calm = 3
)

// soak keeps one TCP connection going through faults.
//
// Counting a process's goroutines ends it. So "the start" is a first pair of
// processes, which carry the stream for the warm-up and meet no fault.
type soak struct{}

func (soak) measure(ctx context.Context, t *trial) error {
	p, err := t.product()
	if err != nil {
		return err
	}
	// A host whose NAT rules have gone with its proxy resets the connections that they served.
	p.ServeFlags = append(p.ServeFlags, "--nat=false")
	if err := t.lab.RouteBack(rig.Pool); err != nil {
		return err
	}
	server, err := traffic.Serve(t.lab.Origin, nslab.Cubic)
	if err != nil {
		return err
	}
	defer server.Close()

	start, err := t.streamDuring(ctx, func() error { return load.Sleep(ctx, t.warmup) })
	if err != nil {
		return fmt.Errorf("with no fault: %w", err)
	}
	f := faults{trial: t, rand: rand.New(rand.NewPCG(t.seed, 0)), address: nslab.Client4}
	end, err := t.streamDuring(ctx, func() error { return f.run(ctx) })
	if err != nil {
		return err
	}
	for name, before := range start {
		after := end[name]
		t.readings[memoryChange(name)] = after.memory / before.memory
		t.readings[goroutineChange(name)] = float64(after.goroutines - before.goroutines)
		t.readings[descriptorChange(name)] = float64(after.descriptors - before.descriptors)
		t.note("%s: %+v at the start, %+v at the end", name, before, after)
	}
	return nil
}

type footprint struct {
	memory                  float64
	goroutines, descriptors int
}

// streamDuring starts both ends, streams until wait returns, and ends them to learn their footprints.
func (t *trial) streamDuring(ctx context.Context, wait func() error) (map[string]footprint, error) {
	if err := t.connect(ctx, 1); err != nil {
		return nil, err
	}
	s, err := load.NewStream(ctx, t.tunnel.Dialer(0, nslab.Cubic), soakRate)
	if err != nil {
		return nil, err
	}
	traceCtx, stopTrace := context.WithCancel(ctx)
	defer stopTrace()
	t.startTrace(traceCtx, &s.Meter)
	if err := wait(); err != nil {
		return nil, err
	}
	sent, err := s.Finish()
	if err != nil {
		return nil, err
	}
	stopTrace()
	t.readings[streamed], t.readings[undelivered] = sent/1e6, sent-s.Count()
	if err := errors.Join(load.Sleep(ctx, calm*t.warmup), t.lab.Crashed()); err != nil {
		return nil, err
	}
	prints := map[string]footprint{}
	client, proxy := t.lab.ClientEnds[0], t.lab.ProxyEnd
	client.Signal(syscall.SIGSTOP) // so that it does not react to the proxy's end
	for _, e := range []struct {
		name string
		*rig.Process
	}{{"proxy", proxy}, {"client", client}} {
		f := footprint{memory: e.Memory(), descriptors: e.Descriptors()}
		if f.goroutines = t.lab.Autopsy(e.Process); f.goroutines == 0 {
			return nil, fmt.Errorf("the %s printed no goroutines on SIGQUIT", e.name)
		}
		prints[e.name] = f
	}
	return prints, nil
}

// faults is a seeded series of them, in rounds that have each kind once.
type faults struct {
	*trial
	rand    *rand.Rand
	address netip.Addr
}

func (f *faults) between(low, high time.Duration) time.Duration {
	return low + time.Duration(f.rand.Int64N(int64(high-low)))
}

func (f *faults) run(ctx context.Context) error {
	for start := time.Now(); ; {
		round := []func(context.Context) error{f.loss, f.outage, f.smallMTU, f.rebind}
		if time.Since(start) < f.duration/2 { // the last proxy must live long enough to show a leak
			round = append(round, f.restart)
		}
		for _, i := range f.rand.Perm(len(round)) {
			if time.Since(start) >= f.duration {
				return nil
			}
			f.readings[faultCount]++
			if err := round[i](ctx); err != nil {
				return err
			}
			if err := errors.Join(load.Sleep(ctx, f.between(2*time.Second, 8*time.Second)), f.lab.Crashed()); err != nil {
				return err
			}
		}
	}
}

// reshape gives the last mile a fault for up to longest.
func (f *faults) reshape(ctx context.Context, longest time.Duration, change func(*netlab.Shape)) error {
	var healthy, faulty netlab.Shape
	f.lab.LastMile.Update(func(up, _ *netlab.Shape) { healthy, faulty = *up, *up })
	change(&faulty)
	d := f.between(longest/10, longest)
	f.note("fault for %v: %+v", d.Round(time.Millisecond), faulty)
	f.lab.LastMile.Set(faulty)
	defer f.lab.LastMile.Set(healthy)
	return load.Sleep(ctx, d)
}

func (f *faults) loss(ctx context.Context) error {
	return f.reshape(ctx, 10*time.Second, func(s *netlab.Shape) { s.Loss, s.Burst = float64(1+f.rand.IntN(10))/100, 1+f.rand.IntN(5) })
}

func (f *faults) outage(ctx context.Context) error {
	return f.reshape(ctx, 10*time.Second, func(s *netlab.Shape) { s.Outage = true })
}

func (f *faults) smallMTU(ctx context.Context) error {
	return f.reshape(ctx, 15*time.Second, func(s *netlab.Shape) { s.MTU = 1280 + f.rand.IntN(170) })
}

// rebind gives the client another address.
func (f *faults) rebind(context.Context) error {
	h, old := f.lab.Client, netip.PrefixFrom(f.address, 24)
	if f.address = f.address.Next(); f.address.As4()[3] == math.MaxUint8 {
		f.address = nslab.Client4
	}
	f.note("fault: the client moves to %v", f.address)
	err := h.Do(func() error {
		link, linkErr := netlink.LinkByName(nslab.Uplink)
		addr, err := netlink.ParseAddr(old.String())
		if err := errors.Join(linkErr, err); err != nil {
			return err
		}
		return netlink.AddrDel(link, addr)
	})
	return errors.Join(err, h.Configure(nslab.Uplink, 0, netip.PrefixFrom(f.address, 24)), h.DefaultRoute(nslab.Uplink, nslab.Proxy4))
}

func (f *faults) restart(ctx context.Context) error {
	sig := []os.Signal{syscall.SIGTERM, syscall.SIGKILL}[f.rand.IntN(2)]
	f.note("fault: the proxy is %v", sig)
	f.lab.ProxyEnd.End(sig)
	if err := load.Sleep(ctx, f.between(0, 3*time.Second)); err != nil {
		return err
	}
	return f.tunnel.Serve(ctx)
}
