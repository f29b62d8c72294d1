// Package proxy is the server side of CONNECT-IP (RFC 9484), over HTTP/3,
// HTTP/2 and HTTP/1.1. It admits clients by their bearer tokens, leases them
// addresses, and moves packets between their tunnels and one device.
package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gaissmai/bart"
	"golang.org/x/sync/errgroup"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/defaults"
	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/lease"
	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wake"
	"github.com/tunnelctl/tunnelctl/platform"
	"github.com/tunnelctl/tunnelctl/tun"
)

const (
	// reviewInterval is how soon a revoked or expired user's tunnels close.
	reviewInterval = 250 * time.Millisecond
	// quietTime without a packet makes a draining proxy close a tunnel.
	quietTime = time.Second
	// minConns is the least bound on each listener's connections.
	minConns = 8192
)

// Proxy is a running server. It is safe for concurrent use.
type Proxy struct {
	// These are set by Listen, and stay.
	log      *slog.Logger
	stateDir string
	pools    []netip.Prefix
	nat      bool
	resolver *net.Resolver
	keys     *keyring
	users    *users
	gate     gate
	server   carrier.Server
	udp      net.PacketConn
	tcp      net.Listener
	device   tun.Device
	relay    tun.Device      // answers DNS; nil if nothing does
	host     *platform.Proxy // nil unless the device is the kernel's
	undo     []func() error  // what reverses Listen, in the order done

	// The packet path reads these without a lock. They are replaced under mu.
	rules  atomic.Pointer[rules]
	owners atomic.Pointer[bart.Table[*session]] // of leased addresses and of sites
	drops  drop.Counters                        // of packets that belong to no tunnel

	leasesChanged, sitesChanged wake.Signal
	leasesUnsaved               bool           // the last write failed; for saveLeases alone
	handlers                    sync.WaitGroup // one for each session

	mu        sync.Mutex
	hostAddrs []netip.Addr
	pool      *lease.Pool
	sessions  map[string][]*session       // by user, the oldest first
	open      int                         // how many those are
	counted   map[*session]struct{}       // those with a tunnel, seated or not, whose figures are not in totals yet
	claims    map[netip.Prefix][]*session // to sites, the oldest first
	sites     []netip.Prefix              // as last published
	totals    Stats                       // of the tunnels that have ended, and of refusals
	lookups   map[string]int              // under way, by user
	served    bool
}

// Listen opens the sockets and the device, and sets up the host. Only Serve
// undoes that, so call it, if need be with a context that has ended.
func Listen(cfg Config) (*Proxy, error) {
	p := &Proxy{
		log:           limitLog(cfg.Logger),
		stateDir:      cfg.StateDir,
		nat:           !cfg.NoNAT,
		resolver:      cfg.Resolver,
		udp:           cfg.PacketConn,
		tcp:           cfg.Listener,
		device:        cfg.Device,
		leasesChanged: wake.New(),
		sitesChanged:  wake.New(),
		sessions:      map[string][]*session{},
		counted:       map[*session]struct{}{},
		lookups:       map[string]int{},
		claims:        map[netip.Prefix][]*session{},
		totals:        Stats{Refused: map[string]uint64{}, Drops: map[string]uint64{}},
	}
	p.owners.Store(new(bart.Table[*session]))
	if err := p.start(&cfg); err != nil {
		p.closeSockets()
		return nil, errors.Join(err, p.unwind())
	}
	return p, nil
}

func (p *Proxy) start(cfg *Config) (err error) {
	if err := cfg.check(); err != nil {
		return config.Errorf("%w", err)
	}
	if err := p.openSockets(cmp.Or(cfg.Listen, defaults.Listen)); err != nil {
		return err
	}
	if p.keys, err = openKeyring(cfg, p.log); err != nil {
		return err
	}
	p.undo = append(p.undo, p.keys.close)
	if p.users, err = openUsers(cfg, p.log); err != nil {
		return err
	}
	p.undo = append(p.undo, p.users.close)
	var leases []lease.Lease
	if p.stateDir != "" {
		if leases, err = lease.Load(p.stateDir); err != nil {
			return err
		}
	}
	if err := p.openDevice(cfg); err != nil {
		return err
	}
	p.pool = lease.NewPool(p.pools, p.keys.derive("addresses"))
	p.pool.Restore(leases)
	p.apply(cfg.withDefaults())
	if cfg.Device == nil {
		if err := p.watchHost(); err != nil {
			return err
		}
	}
	p.server = carrier.Server{
		TLS:      p.keys.tlsConfig(),
		Handler:  http.HandlerFunc(p.serveHTTP),
		ResetKey: p.keys.resetKey(p.Addr()),
		Admit:    p.admitConn,
		Retry:    p.gate.wantsRetry,
		MaxConns: max(minConns, 2*cfg.MaxTunnels),
		QlogDir:  cfg.QlogDir,
		Warn:     p.warn,
	}
	p.keys.record()
	return nil
}

// unwind restores the host while the device is still there to take rules off, and then closes it.
func (p *Proxy) unwind() (err error) {
	for _, undo := range slices.Backward(p.undo) {
		err = errors.Join(err, undo())
	}
	p.closeDevices()
	return err
}

func (p *Proxy) warn(text string) { p.log.Warn("working round a fault", "detail", text) }

// Serve runs until ctx ends, then drains and undoes Listen. It returns nil
// unless a socket or the device fails, or the host cannot be restored.
func (p *Proxy) Serve(ctx context.Context) error {
	p.mu.Lock()
	again := p.served
	p.served = true
	p.mu.Unlock()
	if again {
		return errors.New("the proxy has served already")
	}

	background, stop := context.WithCancel(context.Background())
	defer stop()
	group, running := errgroup.WithContext(background)
	until := func(what string, run func() error) {
		group.Go(func() error {
			if err := run(); running.Err() == nil && !errors.Is(err, http.ErrServerClosed) {
				return fmt.Errorf("%s failed: %w", what, err)
			}
			return nil
		})
	}
	if p.udp != nil {
		until("the UDP socket", func() error { return p.server.ServeH3(p.udp) })
	}
	if p.tcp != nil {
		until("the TCP listener", func() error { return p.server.ServeTLS(p.tcp) })
	}
	for _, dev := range p.devices() {
		until("the device "+dev.Name(), func() error { return tunnel.ReadDevice(dev, &p.drops, p.forward) })
	}
	var chores sync.WaitGroup
	chores.Go(func() { p.review(running) })
	chores.Go(func() { onDemand(running, p.leasesChanged, p.saveLeases) })
	chores.Go(func() { onDemand(running, p.sitesChanged, p.publishSites) })

	select {
	case <-ctx.Done():
	case <-running.Done():
	}
	p.drain(running)
	stop()
	err := p.server.Close()
	p.handlers.Wait()
	chores.Wait()
	p.saveLeases()
	err = errors.Join(err, p.unwind())
	return errors.Join(group.Wait(), err)
}

// drain refuses new tunnels, and closes each open one when it falls quiet or time is up.
func (p *Proxy) drain(ctx context.Context) {
	p.mu.Lock()
	p.totals.Draining = true
	open := p.open
	p.mu.Unlock()
	p.server.Drain()
	limit := p.rules.Load().Drain
	if open > 0 {
		p.log.Info("draining", "tunnels", open, "at_most", limit)
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	type activity struct {
		packets uint64
		at      time.Time
	}
	last := map[*session]activity{}
	for len(p.allSessions()) > 0 && ctx.Err() == nil {
		for _, s := range p.runningSessions() {
			stats := s.tunnel.Stats()
			if seen, ok := last[s]; !ok || seen.packets != stats.TxPackets+stats.RxPackets {
				last[s] = activity{stats.TxPackets + stats.RxPackets, time.Now()}
			} else if time.Since(seen.at) >= quietTime {
				s.end(errStopping)
			}
		}
		select {
		case <-ctx.Done():
		case <-time.After(quietTime / 10):
		}
	}
	for _, s := range p.allSessions() {
		s.end(errStopping)
	}
}

// Addr is the address that the proxy listens on.
func (p *Proxy) Addr() netip.AddrPort {
	var local net.Addr
	if p.udp != nil {
		local = p.udp.LocalAddr()
	} else {
		local = p.tcp.Addr()
	}
	addr, _ := netip.ParseAddrPort(local.String()) // a stand-in may have no IP address
	return addr
}

// Pin is the pin of the proxy's key, as text.
func (p *Proxy) Pin() string { return p.keys.pin().String() }

// Reload changes the settings, and tells each client what is new for it. Open
// tunnels stay, even past a lowered limit. After an error nothing has changed.
func (p *Proxy) Reload(s Settings) error {
	if err := s.check(); err != nil {
		return config.Errorf("%w", err)
	}
	p.apply(s.withDefaults())
	return nil
}

func (p *Proxy) apply(settings Settings) {
	if slices.ContainsFunc(settings.DNS, netip.Addr.IsLoopback) {
		p.log.Warn("clients take a loopback resolver for their own; without --dns, a full tunnel uses this host's")
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.gate.setRate(settings.HandshakeRate)
	p.compile(settings)
	for s := range p.running {
		s.tunnel.Set(settings.forTunnel())
		s.tunnel.SendCapsules(s.news()...)
	}
}

// compile puts settings in force. The caller holds p.mu.
func (p *Proxy) compile(s Settings) { p.rules.Store(newRules(s, p.pools, p.hostAddrs, p.relay != nil)) }
