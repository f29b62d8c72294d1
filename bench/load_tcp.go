package main

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/tunnelctl/tunnelctl/bench/internal/load"
	"github.com/tunnelctl/tunnelctl/bench/internal/stats"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

var (
	goodput        = metric{"goodput", "Mbit/s"}
	cpuPerGB       = metric{"CPU of both ends", "s/GB"}
	clientPeak     = metric{"client's peak memory", "MiB"}
	bottleneckLoss = metric{"lost at the bottleneck", "%"}
	queueP95       = metric{"queue p95", "ms"}
	pingRise       = metric{"ping p95 above idle", "ms"}

	drainTime   = metric{"fall to a queue under 30 ms", "s"}
	riseTime    = metric{"rise to 80% of the rate", "s"}
	lowGoodput  = metric{"goodput at the low rate", "Mbit/s"}
	lowQueueP95 = metric{"queue p95 from 2 s after the fall", "ms"}

	ownShare   = metric{"tunnel's share of the link", "%"}
	rivalShare = metric{"rival's share of the link", "%"}

	fetchP95    = metric{"fetch p95", "ms"}
	fetchMedian = metric{"fetch median", "ms"}
)

const (
	mebibyte       = 1 << 20
	sampleInterval = 20 * time.Millisecond
	// idleSpan is how long the idle round trip is measured, before the load starts.
	idleSpan = 2 * time.Second
)

func mbit(bytes float64, d time.Duration) float64 { return bytes * 8 / netlab.Mbit / d.Seconds() }

// tcp is the flows of each client.
type tcp struct {
	flows      int
	congestion nslab.Congestion
}

func (f tcp) String() string {
	return fmt.Sprintf("%d x %s", f.flows, strings.ToUpper(string(f.congestion)))
}

// connect makes the flows of each dialer, and returns a function that starts
// them all at once. That returns a meter for each dialer.
func (f tcp) connect(ctx context.Context, t *trial, dialers ...nslab.DialFunc) (start func() meters, err error) {
	origin, err := load.Listen(ctx, t.lab.Origin, f.congestion)
	if err != nil {
		return nil, err
	}
	flows := make([]load.Flow, f.flows*len(dialers))
	for i := range flows {
		if flows[i], err = origin.Connect(ctx, dialers[i/f.flows], t.direction.lane()); err != nil {
			return nil, err
		}
	}
	return func() (m meters) {
		for i, flow := range flows {
			if i%f.flows == 0 {
				m = append(m, new(load.Meter))
			}
			flow.Saturate(m[len(m)-1])
		}
		t.startTrace(ctx, m...)
		return m
	}, nil
}

// warmUp starts the flows of each dialer, and lets them run for the row's warm-up.
func (f tcp) warmUp(ctx context.Context, t *trial, dialers ...nslab.DialFunc) (meters, error) {
	start, err := f.connect(ctx, t, dialers...)
	if err != nil {
		return nil, err
	}
	m := start()
	return m, load.Sleep(ctx, t.warmup)
}

// dialers returns one for each client of the lab.
func (f tcp) dialers(t *trial) (dialers []nslab.DialFunc) {
	for i := range t.lab.Clients {
		dialers = append(dialers, t.tunnel.Dialer(i, f.congestion))
	}
	return dialers
}

type meters []*load.Meter

func (m meters) count() (total float64) {
	for _, one := range m {
		total += one.Count()
	}
	return total
}

func (m meters) err() (err error) {
	for _, one := range m {
		err = cmp.Or(err, one.Err())
	}
	return err
}

// A window is what was seen during some time, against seconds from its start.
type window struct {
	bytes  stats.Series // a running total
	queue  stats.Series // ms at the bottleneck, if there is one
	length time.Duration
}

func (w window) total() float64   { return w.bytes[len(w.bytes)-1].Y }
func (w window) goodput() float64 { return mbit(w.total(), w.length) }

func (t *trial) watch(ctx context.Context, m meters, d time.Duration) (w window, err error) {
	interval := sampleInterval
	if t.lab.LastMile == nil {
		interval = d // there is no queue to sample, and no processor time to spare
	}
	for start, before := time.Now(), m.count(); ; {
		w.length = time.Since(start)
		w.bytes = append(w.bytes, stats.Point{X: w.length.Seconds(), Y: m.count() - before})
		if link := t.lab.LastMile; link != nil {
			w.queue = append(w.queue, stats.Point{X: w.length.Seconds(), Y: millis(link.Stats(t.direction.lane()).QueueDelay)})
		}
		if w.length >= d {
			return w, m.err()
		}
		if err := load.Sleep(ctx, min(interval, d-w.length)); err != nil {
			return w, err
		}
	}
}

// bulk is long flows from every client, and perhaps pings beside them.
type bulk struct {
	tcp
	ping bool
}

func (b bulk) measure(ctx context.Context, t *trial) error {
	if err := t.connect(ctx, len(t.lab.Clients)); err != nil {
		return err
	}
	start, err := b.connect(ctx, t, b.dialers(t)...)
	if err != nil {
		return err
	}
	var pinger *load.Pinger
	idleFrom := time.Now()
	if b.ping {
		if pinger, err = load.Ping(ctx, t.lab.Clients[0], sampleInterval); err != nil {
			return err
		}
		if err := load.Sleep(ctx, idleSpan); err != nil {
			return err
		}
	}
	idleTo, m := time.Now(), start()
	if err := load.Sleep(ctx, t.warmup); err != nil {
		return err
	}
	from := time.Now()
	if err := t.recordBulk(ctx, m); err != nil || !b.ping {
		return err
	}
	to := time.Now()
	loaded, err := t.roundTrips(ctx, pinger, from, to)
	if err != nil {
		return err
	}
	t.readings[pingRise] = stats.Percentile(loaded, 95) - stats.Median(answered(pinger.Echoes(idleFrom, idleTo), idleFrom).Ys(0))
	t.pings = answered(pinger.Echoes(idleFrom, to), idleFrom)
	return nil
}

func (t *trial) recordBulk(ctx context.Context, m meters) error {
	link := t.lab.LastMile
	var before netlab.Stats
	if link != nil {
		before = link.Stats(t.direction.lane())
	}
	cpu := t.lab.CPU()
	w, err := t.watch(ctx, m, t.duration)
	if err != nil {
		return err
	}
	t.readings[goodput] = w.goodput()
	t.readings[cpuPerGB] = (t.lab.CPU() - cpu).Seconds() / (w.total() / 1e9)
	t.readings[clientPeak] = t.lab.ClientEnds[0].PeakMemory() / mebibyte
	if link != nil {
		after := link.Stats(t.direction.lane())
		t.readings[bottleneckLoss] = 100 * float64(after.QueueDrops+after.Policed-before.QueueDrops-before.Policed) / float64(after.Offered-before.Offered)
		t.readings[queueP95] = stats.Percentile(w.queue.Ys(0), 95)
	}
	return nil
}

// steps drops the link's rate after the warm-up, and restores it. Each phase lasts the row's duration.
type steps struct {
	tcp
	low float64 // Mbit/s
}

func (s steps) String() string {
	return fmt.Sprintf("%v, with a step to %g Mbit/s and back", s.tcp, s.low)
}

func (s steps) measure(ctx context.Context, t *trial) error {
	const (
		shortQueue, drainedBy, staysFor = 30.0, 2.0, 1.0 // ms, s, s
		recovered, over                 = 0.8, 0.5       // of the link's rate, s
	)
	if err := t.connect(ctx, 1); err != nil {
		return err
	}
	m, err := s.warmUp(ctx, t, s.dialers(t)...)
	if err != nil {
		return err
	}
	phase := func(rate float64) (window, error) {
		t.lab.LastMile.Update(func(up, down *netlab.Shape) { up.Rate, down.Rate = rate, rate })
		return t.watch(ctx, m, t.duration)
	}
	low, lowErr := phase(s.low * netlab.Mbit)
	high, highErr := phase(t.layout.LastMile.Rate)
	if err := cmp.Or(lowErr, highErr); err != nil {
		return err
	}
	t.readings[drainTime] = low.queue.Settles(shortQueue, staysFor)
	t.readings[lowQueueP95] = stats.Percentile(low.queue.Ys(drainedBy), 95)
	t.readings[lowGoodput] = low.goodput()
	t.readings[riseTime] = high.bytes.Reaches(recovered*t.layout.LastMile.Rate/8, over)
	return nil
}

// sharing has two clients behind one bottleneck. The second has a tunnel of the same kind, or none.
type sharing struct {
	tcp
	outside bool
}

func (s sharing) String() string {
	if s.outside {
		return fmt.Sprintf("%v, beside the same outside the tunnel", s.tcp)
	}
	return fmt.Sprintf("%v in each of two tunnels", s.tcp)
}

func (s sharing) measure(ctx context.Context, t *trial) error {
	dialers, tunnels := s.dialers(t), 2
	if s.outside {
		// The router stands in for the second client: the origin still cannot reach the first.
		dialers[1], tunnels = t.lab.Client.Dialer(s.congestion), 1
		if err := t.lab.RouteBack(netip.PrefixFrom(nslab.Client4, 32)); err != nil {
			return err
		}
	}
	if err := t.connect(ctx, tunnels); err != nil {
		return err
	}
	m, err := s.warmUp(ctx, t, dialers...)
	if err != nil {
		return err
	}
	own := m[0].Count()
	both, err := t.watch(ctx, m, t.duration)
	own = m[0].Count() - own
	capacity := t.layout.LastMile.Rate / 8 * both.length.Seconds()
	t.readings[ownShare], t.readings[rivalShare] = 100*own/capacity, 100*(both.total()-own)/capacity
	return err
}

// fetches is short transfers, one after another.
type fetches struct{ size int }

func (f fetches) String() string {
	return fmt.Sprintf("%d kB fetches, each on a new CUBIC connection", f.size/1000)
}

func (f fetches) measure(ctx context.Context, t *trial) error {
	if err := t.connect(ctx, 1); err != nil {
		return err
	}
	origin, err := load.Listen(ctx, t.lab.Origin, nslab.Cubic)
	if err != nil {
		return err
	}
	var times []float64
	for from := time.Now().Add(t.warmup); len(times) == 0 || time.Since(from) < t.duration; {
		warm := time.Now().After(from)
		took, err := origin.Fetch(ctx, t.tunnel.Dialer(0, nslab.Cubic), t.direction.lane(), f.size)
		if err != nil {
			return fmt.Errorf("fetch: %w", err)
		}
		if warm {
			times = append(times, millis(took))
		}
	}
	t.readings[fetchP95], t.readings[fetchMedian] = stats.Percentile(times, 95), stats.Median(times)
	return nil
}
