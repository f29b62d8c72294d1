package main

import (
	"errors"
	"flag"
	"fmt"
	"slices"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

const (
	customRow  = "custom"
	customHelp = customRow + ": "
)

// custom is the row whose link comes from flags.
type custom struct {
	rate, loss, step      float64
	rtt1, rtt2            float64
	queue, batch, jitter  float64
	burst, policer, flows int
	congestion, share     string
}

func (c *custom) declare(f *flag.FlagSet) {
	f.Float64Var(&c.rate, "rate", 50, customHelp+"`Mbit/s` of the last mile; 0 for no limit")
	f.Float64Var(&c.rtt1, "rtt1", 10, customHelp+"round trip of the last mile in `ms`")
	f.Float64Var(&c.rtt2, "rtt2", 90, customHelp+"round trip beyond the proxy in `ms`")
	f.Float64Var(&c.loss, "loss", 0, customHelp+"`percent` lost each way")
	f.IntVar(&c.burst, "burst", 1, customHelp+"`packets` lost in a row")
	f.Float64Var(&c.queue, "queue", 50, customHelp+"length of the queue in `ms`")
	f.IntVar(&c.policer, "policer", 0, customHelp+"`kB` in the bucket of a policer, which replaces the queue")
	f.Float64Var(&c.batch, "batch", 0, customHelp+"deliver only every so many `ms`")
	f.Float64Var(&c.jitter, "jitter", 0, customHelp+"random extra delay, up to so many `ms`")
	f.IntVar(&c.flows, "flows", 1, customHelp+"TCP flows")
	f.StringVar(&c.congestion, "cc", string(nslab.Cubic), customHelp+"their congestion `control`")
	f.Float64Var(&c.step, "step", 0, customHelp+"step the rate down to so many `Mbit/s`, and back")
	f.StringVar(&c.share, "share", "", customHelp+"share the link with a `rival`: outside or tunnel")
}

func (c *custom) check() error {
	switch {
	case min(c.rate, c.rtt1, c.rtt2, c.loss, c.queue, c.batch, c.jitter, c.step, float64(c.policer)) < 0 || c.flows < 1 || c.burst < 1:
		return errors.New("the figures of a custom link must be positive")
	case c.loss >= 100:
		return errors.New("-loss is a percentage, under 100")
	case !slices.Contains([]string{"", "outside", "tunnel"}, c.share):
		return fmt.Errorf("-share is %q; want outside or tunnel", c.share)
	case c.step > 0 && c.share != "":
		return errors.New("-step and -share cannot be used together")
	case (c.step > 0 || c.share != "") && c.rate == 0:
		return errors.New("-step and -share need a -rate")
	}
	return nil
}

func (c *custom) row() row {
	ms := func(v float64) time.Duration { return time.Duration(v * float64(time.Millisecond)) }
	l := link(c.rate, ms(c.rtt1), ms(c.rtt2), netlab.Shape{
		Loss: c.loss / 100, Burst: c.burst, Queue: ms(c.queue), Policer: c.policer * 1000, Batch: ms(c.batch), Jitter: ms(c.jitter),
	})
	flows := tcp{c.flows, nslab.Congestion(c.congestion)}
	w, figures := workload(bulk{tcp: flows, ping: true}), []figure{want(goodput), want(pingRise), want(queueP95), want(bottleneckLoss)}
	switch {
	case c.step > 0:
		w, figures = steps{flows, c.step}, []figure{want(drainTime), want(lowGoodput), want(lowQueueP95), want(riseTime)}
	case c.share != "":
		w, figures = sharing{flows, c.share == "outside"}, []figure{want(ownShare), want(rivalShare)}
		l.Clients = 2
	}
	return badLink(customRow, fmt.Sprintf("%s; %d x %s", describe(l), c.flows, c.congestion), l, w, figures...).in(customRow)
}
