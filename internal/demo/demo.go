// Package demo runs the real client and proxy over an emulated lossy link, and
// downloads through their tunnel with the extensions off and then on.
//
//	client --last mile-- proxy --backbone-- origin
package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"time"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/proxy"
)

var (
	lastMile = netlab.Shape{Rate: 50 * netlab.Mbit, Delay: 5 * time.Millisecond, Loss: 0.02}
	backbone = netlab.Shape{Delay: 45 * time.Millisecond}

	pool       = netip.MustParsePrefix("100.96.0.0/16")
	proxyAddr  = netip.AddrPortFrom(nslab.Proxy4, 443)
	originAddr = netip.AddrPortFrom(nslab.Origin4, 80)
)

const (
	// Each download lasts for a fixed time, so that the demo does on any machine.
	downloadTime = 8 * time.Second
	// setUpTime bounds the steps before each download.
	setUpTime = 5 * time.Second
	// searchTime is how long a download waits for the MTU to be found.
	searchTime = 1500 * time.Millisecond
)

// Options adjusts a run.
type Options struct {
	// Userspace uses gVisor even where kernel devices are possible.
	Userspace bool
	// Out is told what happens as it happens. On a Screen, progress is redrawn in place.
	Out    io.Writer
	Screen bool
	// Logger gets the log of the client and the proxy. It may be nil.
	Logger *slog.Logger

	downloadTime time.Duration // for tests
}

// Run runs the demo. Whatever it made is gone when it returns.
func Run(ctx context.Context, o Options) (Result, error) {
	result, err := run(ctx, o)
	if ctx.Err() != nil {
		return Result{}, errors.New("the demo was interrupted; it has left nothing behind")
	}
	return result, err
}

func run(ctx context.Context, o Options) (result Result, err error) {
	if o.downloadTime == 0 {
		o.downloadTime = downloadTime
	}
	w, note, err := newWorld(o.Userspace)
	if err != nil {
		return result, err
	}
	defer w.close()
	fmt.Fprint(o.Out, introduction(note))
	defer serveOrigin(w.origin)()

	token := rand.Text()
	p, err := proxy.Listen(proxy.Config{
		PacketConn: w.proxySocket, Device: w.proxyDevice, Pools: []netip.Prefix{pool},
		Settings: proxy.Settings{Routes: []netip.Prefix{netip.PrefixFrom(originAddr.Addr(), 32)}},
		Users:    []proxy.User{{Name: "demo", Token: token}},
		Logger:   o.Logger,
	})
	if err != nil {
		return result, fmt.Errorf("start the proxy: %w", err)
	}
	serving, stop := context.WithCancel(context.Background())
	served := make(chan error, 1)
	go func() { served <- p.Serve(serving) }()
	defer func() {
		stop()
		err = errors.Join(err, <-served)
	}()

	cfg := client.Config{Endpoints: []string{proxyAddr.String()}, Transport: client.H3, Token: token, Pin: p.Pin(), Logger: o.Logger}
	plain := cfg
	plain.Extensions = []string{"none"}
	result.Devices = w.devices
	if result.Off, err = measure(ctx, w, plain, "extensions off", o); err != nil {
		return result, err
	}
	result.On, err = measure(ctx, w, cfg, "extensions on", o)
	return result, err
}

// measure brings a tunnel up, downloads through it, and takes it down.
func measure(ctx context.Context, w *world, cfg client.Config, label string, o Options) (Download, error) {
	setUp, cancel := context.WithTimeout(ctx, setUpTime)
	defer cancel()
	c, dial, err := w.connect(setUp, cfg)
	if err != nil {
		return Download{}, fmt.Errorf("connect with the %s: %w", label, err)
	}
	defer c.Close()
	conn, err := dial(setUp, "tcp", originAddr.String())
	if err != nil {
		return Download{}, fmt.Errorf("reach the origin with the %s: %w", label, err)
	}
	defer conn.Close()

	meter := progress{out: o.Out, screen: o.Screen, label: label, total: o.downloadTime}
	bytes, took, err := download(ctx, conn, o.downloadTime, meter.show)
	meter.end()
	if err != nil {
		return Download{}, fmt.Errorf("download with the %s: %w", label, err)
	}
	s := c.Status()
	return Download{
		Mbit: mbit(bytes, took), VerifiedBytes: bytes, Extensions: s.Extensions,
		RTT1: s.RTT1, RTT2: s.RTT2, RetxLimit: s.RetxLimit, Repaired: s.Repaired, MTU: s.MTU,
	}, nil
}

// connect returns once traffic flows and the MTU has been found, since a TCP
// connection keeps the segment size that it starts with.
func connect(ctx context.Context, cfg client.Config) (*client.Client, error) {
	c, err := client.Connect(ctx, cfg)
	if err != nil {
		return nil, err
	}
	for start := time.Now(); time.Since(start) < searchTime && ctx.Err() == nil && searching(c.Status()); {
		time.Sleep(20 * time.Millisecond)
	}
	return c, nil
}

func searching(s client.Status) bool { return s.PMTUState != "search_complete" }
