package main

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/tunnelctl/tunnelctl/bench/internal/plot"
	"github.com/tunnelctl/tunnelctl/bench/internal/rig"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
)

// A row is one entry of the report: some tests, each run by every contender.
type row struct {
	name, group, title string
	subject            string // the contender that is judged; empty means tunnelctl
	peers              []string
	timing             timing
	tests              []test
	chart              func(row, samples) plot.Chart // nil if the row draws nothing
}

func (r row) contenders() []string { return append([]string{cmp.Or(r.subject, tunnelctl)}, r.peers...) }

func (r row) in(group string) row {
	r.group = group
	return r
}

type timing struct{ warmup, duration time.Duration }

// A test is one workload on one link.
type test struct {
	setup
	label   string
	runs    int
	figures []figure
}

// A setup is all that decides a test's outcome, so that rows with the same one can share their runs.
type setup struct {
	layout    rig.Layout
	workload  workload
	direction direction
}

func (t test) name() string { return strings.TrimSpace(t.label + " " + string(t.direction)) }

type direction string

const (
	either direction = "" // the workload has none
	down   direction = "down"
	up     direction = "up"
)

func (d direction) lane() netlab.Direction {
	if d == up {
		return netlab.Up
	}
	return netlab.Down
}

// A metric is something that a workload measures.
type metric struct{ name, unit string }

// A figure is a metric that a row reports, with the targets that it must meet.
type figure struct {
	metric  metric
	targets []target
}

func want(m metric, targets ...target) figure { return figure{m, targets} }

// A target bounds a figure's median, or the ratio of that to a peer's.
type target struct {
	relation relation
	bound    float64
	peer     string
}

type relation string

const (
	notBelow relation = ">="
	notAbove relation = "<="
	below    relation = "<"
)

func atLeast(bound float64) target { return target{relation: notBelow, bound: bound} }
func atMost(bound float64) target  { return target{relation: notAbove, bound: bound} }
func under(bound float64) target   { return target{relation: below, bound: bound} }

func (t target) times(peer string) target {
	t.peer = peer
	return t
}

// holds is false for NaN, so a figure that could not be taken meets no target.
func (t target) holds(v float64) bool {
	switch t.relation {
	case notBelow:
		return v >= t.bound
	case notAbove:
		return v <= t.bound
	}
	return v < t.bound
}

func (t target) String() string {
	if t.peer != "" {
		return fmt.Sprintf("%s %g x %s", t.relation, t.bound, t.peer)
	}
	return fmt.Sprintf("%s %g", t.relation, t.bound)
}

// link returns the layout with a last mile of so many Mbit/s.
func link(mbit float64, rtt1, rtt2 time.Duration, s netlab.Shape) rig.Layout {
	if mbit == 0 {
		s.Queue = 0 // so that a link with nothing to emulate is a veth pair
	}
	if s.Rate = mbit * netlab.Mbit; s.Burst == 1 {
		s.Burst = 0
	}
	return rig.Layout{LastMile: s, RTT1: rtt1, RTT2: rtt2}
}

func describe(l rig.Layout) string {
	s := l.LastMile
	text := fmt.Sprintf("%g Mbit/s, %g/%g ms", s.Rate/netlab.Mbit, millis(l.RTT1), millis(l.RTT2))
	for _, part := range []struct {
		format string
		value  float64
	}{
		{", %g%% loss", s.Loss * 100}, {" in bursts of %g", float64(s.Burst)}, {", %g ms queue", millis(s.Queue)},
		{", %g kB policer", float64(s.Policer) / 1000}, {", %g ms batches", millis(s.Batch)}, {", %g ms jitter", millis(s.Jitter)},
	} {
		if part.value > 0 {
			text += fmt.Sprintf(part.format, float32(part.value))
		}
	}
	return text
}

func millis(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
