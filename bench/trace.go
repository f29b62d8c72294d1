package main

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/tunnelctl/tunnelctl/bench/internal/load"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/product"
)

const traceInterval = 250 * time.Millisecond

// startTrace prints the flows' progress until ctx ends, if a trace was asked for.
func (t *trial) startTrace(ctx context.Context, meters ...*load.Meter) {
	if !t.trace {
		return
	}
	view, start := *t, time.Now() // a copy, since the trial drops its lab when it ends
	go func() {
		counts, last := make([]float64, len(meters)), start
		for tick := time.Tick(traceInterval); ; {
			if <-tick; ctx.Err() != nil {
				return
			}
			now := time.Now()
			line := fmt.Sprintf("%s %5.2fs", view.name, now.Sub(start).Seconds())
			for i, m := range meters {
				count := m.Count()
				line += fmt.Sprintf(" %6.1f", mbit(count-counts[i], now.Sub(last)))
				counts[i] = count
			}
			last, line = now, line+" Mbit/s"
			if link := view.lab.LastMile; link != nil {
				s := link.Stats(view.direction.lane())
				line += fmt.Sprintf(" q %5.1f drop %d", millis(s.QueueDelay), s.QueueDrops+s.Policed)
			}
			for _, e := range view.ends(ctx) {
				line += fmt.Sprintf(" | %s %s pace %s rtt %s/%s q %s/%s loss %s lim %d retx %d", e.name, e.Controller, optional(e.PacingMbit),
					optional(e.RTT1), optional(e.RTT2), optional(e.QueueUp), optional(e.QueueDown), optional(e.Loss), e.RetxLimit, e.Retransmitted)
			}
			fmt.Fprintln(os.Stderr, line)
		}
	}()
}

// note adds a line to the trace.
func (t *trial) note(format string, args ...any) {
	if t.trace {
		fmt.Fprintln(os.Stderr, t.name, fmt.Sprintf(format, args...))
	}
}

// traceTotals prints where every packet of a trial went.
func (t *trial) traceTotals(ctx context.Context) {
	if link := t.lab.LastMile; link != nil {
		t.note("link up %+v", link.Stats(netlab.Up))
		t.note("link down %+v", link.Stats(netlab.Down))
	}
	for _, e := range t.ends(ctx) {
		t.note("%s: %s mtu %d (%s) retransmitted %d repaired %d drops %v warnings %q",
			e.name, e.Transport, e.MTU, e.PMTUState, e.Retransmitted, e.Repaired, e.Drops, e.Warnings)
	}
}

type end struct {
	name string
	product.Path
}

// ends returns the first client's view and the proxy's of it, as far as they answer.
func (t *trial) ends(ctx context.Context) (ends []end) {
	p, err := t.product()
	if err != nil {
		return nil
	}
	status, err := p.Status(ctx, 0)
	if err != nil {
		return nil
	}
	ends = append(ends, end{"client", status.Path})
	peers, _ := p.Peers(ctx)
	for _, peer := range peers {
		if len(peer.Addresses) > 0 && len(status.Addresses) > 0 && peer.Addresses[0] == status.Addresses[0] {
			ends = append(ends, end{"proxy", peer.Path})
		}
	}
	return ends
}

func optional(v *float64) string {
	if v == nil {
		return "-"
	}
	return number(*v).String()
}
