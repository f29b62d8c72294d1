// Bench measures tunnelctl beside wireguard-go and a plain connect-ip-go tunnel,
// in labs of network namespaces. README.md gives the usage and the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/tunnelctl/tunnelctl/bench/internal/rig"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	rig.TakeRole()
	o, rows, err := parse(os.Args[1:], os.Stderr)
	switch {
	case errors.Is(err, flag.ErrHelp):
		return
	case err != nil:
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(exitUsage)
	case o.list:
		list(os.Stdout, rows)
		return
	}
	if err := run(o, rows); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(exitFailure)
	}
}

func run(o *options, rows []row) error {
	if err := nslab.Check(); err != nil {
		return fmt.Errorf("cannot make a lab; run as root on Linux: %w", err)
	}
	debug.SetGCPercent(400) // the link emulator runs in this process, and each collection stalls it
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := os.MkdirAll(o.out, 0o755); err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "bench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)

	p := newPlan(o, rows)
	if err := p.build(dir); err != nil {
		return err
	}
	r := newReport()
	fmt.Println(r.Machine)
	err = p.run(ctx, func(row row, got samples) error {
		result := judge(row, got)
		result.print(os.Stdout)
		r.Rows = append(r.Rows, result)
		if row.chart != nil {
			if err := savePlot(o.out, row, got); err != nil {
				return err
			}
		}
		return r.save(o.out) // after each row, so that an interrupted run keeps what it has
	})
	return errors.Join(err, r.shortfall())
}
