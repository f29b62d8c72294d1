package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
)

type options struct {
	list, trace, logs, profile bool
	runs, parallel             int
	timing                     timing
	tick                       time.Duration
	seed                       uint64
	direction                  string
	peers, add                 []string
	out, binary, versus        string
	upFlags, serveFlags, env   []string
}

// parse returns the options, and the rows that they select as they are to be run.
func parse(args []string, help io.Writer) (*options, []row, error) {
	o, f := new(options), flag.NewFlagSet("bench", flag.ContinueOnError)
	o.declare(f)
	var c custom
	c.declare(f)
	f.SetOutput(io.Discard)
	var names []string
	for ; ; args = f.Args()[1:] { // flags may follow rows
		if err := f.Parse(args); errors.Is(err, flag.ErrHelp) {
			fmt.Fprintln(help, "Usage: go run ./bench [flags] [ROW|GROUP ...]\nWith no row, all but custom are run.")
			f.SetOutput(help)
			f.PrintDefaults()
			return nil, nil, err
		} else if err != nil {
			return nil, nil, fmt.Errorf("%w; see -h", err)
		}
		if f.NArg() == 0 {
			break
		}
		names = append(names, f.Arg(0))
	}
	var customFlag error
	f.Visit(func(set *flag.Flag) {
		if strings.HasPrefix(set.Usage, customHelp) && !slices.Contains(names, customRow) {
			customFlag = fmt.Errorf("-%s applies only to the row %s; name it", set.Name, customRow)
		}
	})
	if err := errors.Join(customFlag, o.check(), c.check()); err != nil {
		return nil, nil, err
	}
	rows, err := choose(append(allRows(), c.row()), names)
	for i := range rows {
		o.adjust(&rows[i])
	}
	return o, rows, err
}

func (o *options) declare(f *flag.FlagSet) {
	words := func(separators string, lists ...*[]string) func(string) error {
		return func(text string) error {
			for _, list := range lists {
				*list = append(*list, strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(separators, r) })...)
			}
			return nil
		}
	}
	f.BoolVar(&o.list, "list", false, "list the rows and contenders, and run nothing")
	f.IntVar(&o.runs, "runs", 0, "runs of each test (default: the row's)")
	f.DurationVar(&o.timing.warmup, "warmup", 0, "load before measuring (default: the row's)")
	f.DurationVar(&o.timing.duration, "duration", 0, "length of a measurement (default: the row's)")
	f.StringVar(&o.direction, "dir", "", "run only the tests in this `direction`, down or up")
	f.IntVar(&o.parallel, "parallel", 1, "labs with slow links to run at once")
	f.DurationVar(&o.tick, "tick", 0, "emulated links deliver only this often: coarser, but cheaper (try 1ms)")
	f.Uint64Var(&o.seed, "seed", 1, "seed of the first run's losses and faults")
	f.Func("peers", "keep only these of a row's peers: a `list`, or none", words(",", &o.peers))
	f.Func("add", "further contenders for every row: a `list`", words(",", &o.add))
	f.StringVar(&o.binary, "binary", "", "measure this tunnelctl `file`, and build none")
	f.StringVar(&o.versus, "versus", "", "add another tunnelctl `file` as a peer")
	f.Func("flags", "further `flags` for both ends of tunnelctl", words(" ", &o.upFlags, &o.serveFlags))
	f.Func("up-flags", "further `flags` for the client", words(" ", &o.upFlags))
	f.Func("serve-flags", "further `flags` for the proxy", words(" ", &o.serveFlags))
	f.Func("env", "`NAME=VALUE` for both ends of tunnelctl; may be repeated", words("", &o.env))
	f.BoolVar(&o.trace, "trace", false, "print goodput, queue and both ends' figures every 250 ms")
	f.BoolVar(&o.logs, "logs", false, "print the tunnels' logs")
	f.BoolVar(&o.profile, "profile", false, "save a CPU profile of each end of tunnelctl")
	f.StringVar(&o.out, "out", "bench/out", "`directory` for results.json, plots and profiles")
}

func (o *options) check() (err error) {
	if o.runs < 0 || o.parallel < 1 || o.timing.warmup < 0 || o.timing.duration < 0 || o.tick < 0 {
		return errors.New("-runs, -parallel, -tick, -warmup and -duration must be positive")
	}
	if !slices.Contains([]direction{either, down, up}, direction(o.direction)) {
		return fmt.Errorf("-dir is %q; want down or up", o.direction)
	}
	for _, name := range slices.Concat(o.peers, o.add) {
		if _, ok := contenders[name]; !ok && (name != "none" || slices.Contains(o.add, name)) {
			return fmt.Errorf("no contender is named %q; see -list", name)
		}
	}
	for _, pair := range o.env {
		if !strings.Contains(pair, "=") {
			return fmt.Errorf("-env is %q; want NAME=VALUE", pair)
		}
	}
	if o.versus != "" {
		o.add = append(o.add, versus)
	} else if slices.Contains(o.add, versus) {
		return errors.New("-versus must name the other binary")
	}
	o.out, err = filepath.Abs(o.out)
	return err
}

func choose(all []row, names []string) ([]row, error) {
	if len(names) == 0 {
		return slices.DeleteFunc(all, func(r row) bool { return r.name == customRow }), nil
	}
	var rows []row
	for _, name := range names {
		found := false
		for _, r := range all {
			if r.name != name && r.group != name {
				continue
			}
			if found = true; !slices.ContainsFunc(rows, func(chosen row) bool { return chosen.name == r.name }) {
				rows = append(rows, r)
			}
		}
		if !found {
			return nil, fmt.Errorf("no row or group is named %q; see -list", name)
		}
	}
	return rows, nil
}

// adjust applies the flags that override a row's own method.
func (o *options) adjust(r *row) {
	r.peers = slices.DeleteFunc(slices.Clone(r.peers), func(name string) bool { return o.peers != nil && !slices.Contains(o.peers, name) })
	for _, name := range o.add {
		if !slices.Contains(r.contenders(), name) {
			r.peers = append(r.peers, name)
		}
	}
	if o.timing.warmup > 0 {
		r.timing.warmup = o.timing.warmup
	}
	if o.timing.duration > 0 {
		r.timing.duration = o.timing.duration
	}
	r.tests = slices.DeleteFunc(slices.Clone(r.tests), func(t test) bool {
		return o.direction != "" && t.direction != either && string(t.direction) != o.direction
	})
	for i := range r.tests {
		r.tests[i].layout.Tick = o.tick
		if o.runs > 0 {
			r.tests[i].runs = o.runs
		}
	}
}

func list(out io.Writer, rows []row) {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "ROW\tGROUP\tWARM-UP\tDURATION\tWHAT")
	for _, r := range rows {
		fmt.Fprintf(w, "%s\t%s\t%v\t%v\t%s\n", r.name, r.group, r.timing.warmup, r.timing.duration, r.title)
	}
	fmt.Fprintln(w, "\nCONTENDER\tWHAT")
	for _, name := range slices.Sorted(maps.Keys(contenders)) {
		fmt.Fprintf(w, "%s\t%s\n", name, contenders[name])
	}
	_ = w.Flush()
}
