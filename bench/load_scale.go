package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tunnelctl/tunnelctl/bench/internal/load"
	"github.com/tunnelctl/tunnelctl/bench/internal/mock"
	"github.com/tunnelctl/tunnelctl/bench/internal/stats"
)

var (
	tunnelsLost  = metric{"tunnels lost", ""}
	unanswered   = metric{"pings not answered before the next", "%"}
	memoryGrowth = metric{"growth of the clients' memory", "times"}
	cpuGrowth    = metric{"growth of CPU", "times"}
	overhead     = metric{"outer packets for each inner one", ""}

	proxyPeak   = metric{"proxy's peak memory", "MiB"}
	lateGrowth  = metric{"its peak in the second half over the first", "times"}
	mockTunnels = metric{"tunnels that the others opened", ""}
	mockPackets = metric{"packets of theirs that reached the origin", "k/s"}
)

func memoryEach(clients int) metric {
	return metric{fmt.Sprintf("proxy's memory for each of %d", clients), "KiB"}
}

func cpuWith(clients int) metric {
	return metric{fmt.Sprintf("proxy's CPU with %d", clients), "% of a core"}
}

// crowd holds few clients on one proxy, and then many.
type crowd struct{ few, many int }

func (c crowd) measure(ctx context.Context, t *trial) error {
	const clientsPerUser, pingInterval = 50, 500 * time.Millisecond
	p, err := t.product()
	if err != nil {
		return err
	}
	if err := p.Serve(ctx); err != nil {
		return err
	}
	proxy, clients := t.lab.ProxyEnd, mock.NewCrowd(t.lab.Clients[0], pingInterval)
	defer clients.Close()
	empty := proxy.Memory()
	for _, size := range []int{c.few, c.many} {
		for clients.Size() < size {
			invite, err := p.Invite()
			if err != nil {
				return err
			}
			if err := clients.Add(ctx, invite, min(clientsPerUser, size-clients.Size())); err != nil {
				return err
			}
		}
		if err := load.Sleep(ctx, t.warmup); err != nil {
			return err
		}
		clients.Count()
		start, cpu, packets := time.Now(), proxy.CPU(), t.lab.OuterPackets()
		memory, err := t.watchMemory(ctx)
		if err != nil {
			return err
		}
		t.readings[cpuWith(size)] = ofCore(proxy.CPU()-cpu, time.Since(start))
		t.readings[memoryEach(size)] = (slices.Max(memory) - empty) / 1024 / float64(size)
		tally := clients.Count()
		t.readings[overhead] = (t.lab.OuterPackets() - packets) / float64(2*tally.Pings)
		peers, err := p.Peers(ctx)
		if err != nil {
			return err
		}
		t.readings[tunnelsLost] = max(t.readings[tunnelsLost], float64(tally.Lost), float64(size-len(peers)))
		t.readings[unanswered] = max(t.readings[unanswered], 100*float64(tally.Unanswered)/float64(tally.Pings))
		t.note("with %d clients: %s", size, strings.Join(t.readingsSoFar(), ", "))
	}
	t.readings[memoryGrowth] = t.readings[memoryEach(c.many)] * float64(c.many) / (t.readings[memoryEach(c.few)] * float64(c.few))
	t.readings[cpuGrowth] = t.readings[cpuWith(c.many)] / t.readings[cpuWith(c.few)]
	return nil
}

// watchMemory samples the proxy's resident size over the row's duration.
func (t *trial) watchMemory(ctx context.Context) ([]float64, error) {
	sizes := make([]float64, 40)
	for i := range sizes {
		if err := load.Sleep(ctx, t.duration/time.Duration(len(sizes))); err != nil {
			return nil, err
		}
		sizes[i] = t.lab.ProxyEnd.Memory()
	}
	return sizes, nil
}

// neighbours pings through the first client's tunnel, while mock clients on the second host misbehave.
type neighbours struct{}

func (neighbours) measure(ctx context.Context, t *trial) error {
	p, err := t.product()
	if err != nil {
		return err
	}
	if err := t.connect(ctx, 1); err != nil {
		return err
	}
	others, err := mock.Misbehave(ctx, t.lab.Clients[1], t.lab.Origin, p.Invite, t.seed)
	if err != nil {
		return err
	}
	pinger, err := load.Ping(ctx, t.lab.Clients[0], sampleInterval)
	if err != nil {
		return err
	}
	if err := load.Sleep(ctx, t.warmup); err != nil {
		return err
	}
	from, packets := time.Now(), others.Packets()
	memory, err := t.watchMemory(ctx)
	if err != nil {
		return err
	}
	t.readings[mockPackets] = float64(others.Packets()-packets) / 1000 / time.Since(from).Seconds()
	rtts, pingErr := t.roundTrips(ctx, pinger, from, time.Now())
	tunnels, mockErr := others.Tunnels()
	status, err := p.Status(ctx, 0)
	if err := errors.Join(pingErr, mockErr, err); err != nil {
		return err
	}
	if t.readings[tunnelsLost] = float64(status.Reconnects); status.State != "up" {
		t.readings[tunnelsLost]++
	}
	if t.trace {
		peers, _ := p.Peers(ctx)
		for _, peer := range peers {
			t.note("%s: %s %s pace %s tx %d rx %d limit %d retransmitted %d drops %v warnings %q", peer.Name, peer.Transport, peer.Controller,
				optional(peer.PacingMbit), peer.TxBytes, peer.RxBytes, peer.RetxLimit, peer.Retransmitted, peer.Drops, peer.Warnings)
		}
	}
	half := len(memory) / 2
	t.readings[lateGrowth] = slices.Max(memory[half:]) / slices.Max(memory[:half])
	t.readings[proxyPeak] = t.lab.ProxyEnd.PeakMemory() / mebibyte
	t.readings[pingP95], t.readings[mockTunnels] = stats.Percentile(rtts, 95), float64(tunnels)
	return nil
}
