package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tunnelctl/tunnelctl/bench/internal/rig"
	"github.com/tunnelctl/tunnelctl/bench/internal/stats"
)

// A workload puts traffic on a trial's tunnel and records what it measures.
// Its type must be comparable.
type workload interface {
	measure(ctx context.Context, t *trial) error
}

// A trial is one run of one test by one contender, in a lab of its own.
type trial struct {
	trialKey
	name string
	done chan struct{}

	// While it runs.
	lab    *rig.Lab
	tunnel rig.Tunnel
	seed   uint64
	trace  bool

	// Once it is done.
	err      error
	readings map[metric]float64
	pings    stats.Series // ms against seconds, if the workload pings
	busy     float64      // the fraction of the machine's processor time that was used
}

func (t *trial) perform(ctx context.Context, p *plan) (err error) {
	t.seed, t.trace = p.seed+uint64(t.run), p.trace
	if t.lab, err = rig.New(t.layout, t.seed); err != nil {
		return err
	}
	defer func() {
		t.lab.Close()
		t.lab, t.tunnel = nil, nil
	}()
	if p.logs {
		t.lab.Echo = os.Stderr
	}
	profile := ""
	if p.profile {
		profile = filepath.Join(p.out, strings.NewReplacer("/", "-", "%", "").Replace(t.name))
		defer t.lab.Stop()
	}
	t.tunnel = p.tunnel(t.contender, t.lab, profile)

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	before := readMachineTime()
	err = t.workload.measure(ctx, t)
	t.busy = readMachineTime().busySince(before)
	if t.trace {
		t.traceTotals(ctx)
	}
	return cmp.Or(t.lab.Crashed(), err)
}

// connect starts the proxy and the first so many clients.
func (t *trial) connect(ctx context.Context, clients int) error {
	if err := t.tunnel.Serve(ctx); err != nil {
		return err
	}
	for i := range clients {
		if err := t.tunnel.Connect(ctx, i); err != nil {
			return err
		}
	}
	return nil
}

// product returns the tunnel for a workload that no peer can run.
func (t *trial) product() (*rig.Tunnelctl, error) {
	if product, ok := t.tunnel.(*rig.Tunnelctl); ok {
		return product, nil
	}
	return nil, errors.New("only tunnelctl can run this test")
}

func (t *trial) outcome() string {
	parts := t.readingsSoFar()
	if t.err != nil {
		return strings.Join(append(parts, "FAILED: "+t.err.Error()), ", ")
	}
	return fmt.Sprintf("%s; machine %.0f%% busy", strings.Join(parts, ", "), 100*t.busy)
}

func (t *trial) readingsSoFar() (parts []string) {
	for _, m := range slices.SortedFunc(maps.Keys(t.readings), func(a, b metric) int { return cmp.Compare(a.name, b.name) }) {
		parts = append(parts, strings.TrimSpace(fmt.Sprint(m.name, " ", number(t.readings[m]), " ", m.unit)))
	}
	return parts
}
