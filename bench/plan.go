package main

import (
	"context"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/tunnelctl/tunnelctl/bench/internal/rig"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/product"
)

// A plan is every trial that some rows need, in the order of their start.
type plan struct {
	*options
	binaries binaries
	rows     []row
	trials   []*trial
	byKey    map[trialKey]*trial
}

type binaries struct {
	tunnelctl, versus product.Binary
	wireguard         string
}

type trialKey struct {
	setup
	timing
	contender string
	run       int
}

// samples returns a row's finished trials of one test and contender.
type samples func(t test, contender string) []*trial

// newPlan alternates the contenders, so that a change in the machine's speed meets them all alike.
func newPlan(o *options, rows []row) *plan {
	p := &plan{options: o, rows: rows, byKey: map[trialKey]*trial{}}
	for _, r := range rows {
		for _, t := range r.tests {
			for run := range t.runs {
				for _, c := range r.contenders() {
					key := trialKey{t.setup, r.timing, c, run}
					if p.byKey[key] == nil {
						name := path.Join(r.name, strings.ReplaceAll(t.name(), " ", "-"), c, strconv.Itoa(run+1))
						p.byKey[key] = &trial{trialKey: key, name: name, done: make(chan struct{}), readings: map[metric]float64{}}
						p.trials = append(p.trials, p.byKey[key])
					}
				}
			}
		}
	}
	return p
}

// build makes the binaries before anything is measured.
func (p *plan) build(dir string) (err error) {
	if slices.ContainsFunc(p.trials, func(t *trial) bool { return t.contender == wg }) {
		if p.binaries.wireguard, err = rig.BuildWireGuard(dir); err != nil {
			return err
		}
	}
	if p.versus != "" {
		if p.binaries.versus, err = copyBinary(p.versus, filepath.Join(dir, versus)); err != nil {
			return err
		}
	}
	if p.binary != "" {
		p.binaries.tunnelctl, err = copyBinary(p.binary, filepath.Join(dir, tunnelctl))
	} else {
		p.binaries.tunnelctl, err = product.Build(dir)
	}
	return err
}

// copyBinary lets the original be rebuilt while the benchmark runs.
func copyBinary(from, to string) (product.Binary, error) {
	data, err := os.ReadFile(from)
	if err != nil {
		return "", err
	}
	return product.Binary(to), os.WriteFile(to, data, 0o755)
}

// Each step of -parallel is a slot, which holds one saturated slow link or several nearly idle labs.
const (
	slot     = 5
	slowLink = 100 * netlab.Mbit
)

// weight is how much of the machine a trial claims. One that the processors limit has it all.
func (p *plan) weight(t *trial) int64 {
	switch t.workload.(type) {
	case idle:
		return 1
	case fetches, soak:
		return 2
	}
	if rate := t.layout.LastMile.Rate; rate > 0 && rate <= slowLink {
		return slot
	}
	return int64(slot * p.parallel)
}

// run calls finished for each row in turn, as soon as its trials are over.
func (p *plan) run(ctx context.Context, finished func(row, samples) error) error {
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	running.Go(func() {
		machine := semaphore.NewWeighted(int64(slot * p.parallel))
		for i, t := range p.trials {
			if machine.Acquire(ctx, p.weight(t)) != nil {
				return
			}
			running.Go(func() {
				defer machine.Release(p.weight(t))
				start := time.Now()
				if t.err = t.perform(ctx, p); ctx.Err() == nil {
					fmt.Fprintf(os.Stderr, "[%d/%d] %s, %.0f s: %s\n", i+1, len(p.trials), t.name, time.Since(start).Seconds(), t.outcome())
					close(t.done)
				}
			})
		}
	})
	for _, r := range p.rows {
		var got samples = func(t test, contender string) (trials []*trial) {
			for run := range t.runs {
				trials = append(trials, p.byKey[trialKey{t.setup, r.timing, contender, run}])
			}
			return trials
		}
		for _, t := range got.all(r) {
			select {
			case <-t.done:
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
		if err := finished(r, got); err != nil {
			return err
		}
	}
	return nil
}

func (s samples) all(r row) (trials []*trial) {
	for _, t := range r.tests {
		for _, c := range r.contenders() {
			trials = append(trials, s(t, c)...)
		}
	}
	return trials
}
