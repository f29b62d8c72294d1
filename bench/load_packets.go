package main

import (
	"context"
	"errors"
	"time"

	"github.com/tunnelctl/tunnelctl/bench/internal/load"
	"github.com/tunnelctl/tunnelctl/bench/internal/stats"
)

var (
	packetRate = metric{"packets delivered", "k/s"}
	pingMedian = metric{"ping median", "ms"}
	pingP95    = metric{"ping p95", "ms"}
	pingLoss   = metric{"pings lost", "%"}
)

// flood is small UDP packets, faster than any tunnel can carry them.
type flood struct{ size int }

func (f flood) measure(ctx context.Context, t *trial) error {
	if err := t.connect(ctx, 1); err != nil {
		return err
	}
	m := new(load.Meter)
	if err := load.Flood(ctx, t.lab.Clients[0], t.lab.Origin, t.direction.lane(), f.size, m); err != nil {
		return err
	}
	if err := load.Sleep(ctx, t.warmup); err != nil {
		return err
	}
	w, err := t.watch(ctx, meters{m}, t.duration)
	t.readings[packetRate] = w.total() / 1000 / w.length.Seconds()
	return err
}

// quietPing leaves the tunnel time to fall asleep between pings.
type quietPing struct{}

func (quietPing) measure(ctx context.Context, t *trial) error {
	if err := t.connect(ctx, 1); err != nil {
		return err
	}
	pinger, err := load.Ping(ctx, t.lab.Clients[0], 100*time.Millisecond)
	if err != nil {
		return err
	}
	from := time.Now().Add(t.warmup)
	if err := load.Sleep(ctx, t.warmup+t.duration); err != nil {
		return err
	}
	rtts, err := t.roundTrips(ctx, pinger, from, time.Now())
	t.readings[pingMedian] = stats.Median(rtts)
	return err
}

// roundTrips waits for the answers to the pings of a span, and returns them in
// ms. It records how many are missing.
func (t *trial) roundTrips(ctx context.Context, p *load.Pinger, from, to time.Time) ([]float64, error) {
	const patience = 2 * time.Second
	for {
		echoes := p.Echoes(from, to)
		rtts := answered(echoes, from).Ys(0)
		if len(echoes) > 0 && echoes[len(echoes)-1].RTT > 0 || time.Since(to) > patience {
			if len(rtts) == 0 {
				return nil, errors.New("no ping was answered")
			}
			t.readings[pingLoss] = 100 * float64(len(echoes)-len(rtts)) / float64(len(echoes))
			return rtts, nil
		}
		if err := load.Sleep(ctx, sampleInterval); err != nil {
			return nil, err
		}
	}
}

// answered returns round trips in ms, against the seconds from start to their sending.
func answered(echoes []load.Echo, start time.Time) (s stats.Series) {
	for _, e := range echoes {
		if e.RTT > 0 {
			s = append(s, stats.Point{X: e.Sent.Sub(start).Seconds(), Y: millis(e.RTT)})
		}
	}
	return s
}
