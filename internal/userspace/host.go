package userspace

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/netstack"
	"github.com/tunnelctl/tunnelctl/internal/resolvconf"
)

const (
	// maxClients bounds the connections to one listener. More wait to be accepted.
	maxClients = 4096
	// requestTimeout is how long a local program has to say what it wants.
	requestTimeout = 30 * time.Second
)

var loopback4 = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// Network is what a tunnel gives a Host.
type Network struct {
	Addresses []netip.Addr
	// Routes are the destinations that the tunnel leads to. Nil means all.
	Routes []netip.Prefix
	DNS    []netip.Addr
	Search []string
	// PREF64 lets a host that has only IPv6 reach IPv4 addresses (RFC 6052).
	PREF64 []netip.Prefix
}

// Host is a tun.Device that local programs reach through listeners, and Go code
// through DialContext.
type Host struct {
	*netstack.Stack
	drops     *drop.Counters
	log       *slog.Logger
	network   atomic.Pointer[Network]
	names     *resolver
	listeners []Listener
	complain  rate.Sometimes

	ctx  context.Context // ends at Close
	stop context.CancelFunc
	wg   sync.WaitGroup
}

// Start opens the listeners. They refuse every request until Configure is called.
func Start(cfg Config) (*Host, error) {
	listeners, err := cfg.listeners()
	if err != nil {
		return nil, err
	}
	h := &Host{drops: cmp.Or(cfg.Drops, new(drop.Counters)), log: orDiscard(cfg.Logger)}
	h.Stack = netstack.New(netstack.Config{Drops: h.drops})
	h.names = newResolver(h.dialAddr)
	h.network.Store(&Network{})
	h.complain.Interval = time.Second
	h.ctx, h.stop = context.WithCancel(context.Background())
	for _, l := range listeners {
		if l.Addr, err = h.listen(l); err != nil {
			_ = h.Close()
			return nil, fmt.Errorf("open the %s listener: %w", l.Kind, err)
		}
		if !l.Addr.Addr().IsLoopback() {
			h.log.Warn("anyone who can reach this address can use the tunnel", "listener", l.String())
		}
		h.listeners = append(h.listeners, l)
	}
	return h, nil
}

func orDiscard(log *slog.Logger) *slog.Logger { return cmp.Or(log, slog.New(slog.DiscardHandler)) }

// listen starts to serve l, and returns the address that it got.
func (h *Host) listen(l Listener) (netip.AddrPort, error) {
	version := "" // Go would take 0.0.0.0 to mean IPv6 too
	if l.Addr.Addr().Is4() {
		version = "4"
	}
	if l.Kind == UDPForward {
		socket, err := net.ListenUDP("udp"+version, net.UDPAddrFromAddrPort(l.Addr))
		if err != nil {
			return l.Addr, err
		}
		h.wg.Go(func() { h.forwardUDP(socket, l.Target) })
		return addrPortOf(socket.LocalAddr()), nil
	}
	tcp, err := net.ListenTCP("tcp"+version, net.TCPAddrFromAddrPort(l.Addr))
	if err != nil {
		return l.Addr, err
	}
	socket := &limitedListener{tcp, make(chan struct{}, maxClients), h.ctx}
	context.AfterFunc(h.ctx, func() { _ = socket.Close() })
	h.wg.Go(func() {
		defer socket.Close()
		switch l.Kind {
		case HTTPProxy:
			h.serveHTTP(socket)
		case SOCKS5:
			h.accept(socket, h.serveSOCKS)
		default:
			h.accept(socket, func(c net.Conn) { h.forwardTCP(c, l.Target) })
		}
	})
	return addrPortOf(socket.Addr()), nil
}

// accept serves each connection, and closes it, until the Host is closed.
func (h *Host) accept(socket net.Listener, serve func(net.Conn)) {
	for {
		c, err := socket.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // out of descriptors, most likely
			h.log.Debug("accept failed", "error", err)
			time.Sleep(100 * time.Millisecond)
			continue
		}
		h.wg.Go(func() {
			defer c.Close()
			serve(c)
		})
	}
}

// Configure replaces the addresses, routes and resolvers.
func (h *Host) Configure(n Network) error {
	if err := h.SetAddresses(n.Addresses); err != nil {
		return err
	}
	n = Network{slices.Clone(n.Addresses), slices.Clone(n.Routes), slices.Clone(n.DNS), slices.Clone(n.Search), slices.Clone(n.PREF64)}
	if len(n.DNS) == 0 {
		// A kernel device would carry the queries for these too. One on loopback
		// would be the proxy's, or else ask outside the tunnel.
		n.DNS = slices.DeleteFunc(resolvconf.HostNameservers(), netip.Addr.IsLoopback)
	}
	h.network.Store(&n)
	h.names.configure(n.DNS, n.Search)
	return nil
}

// Listeners returns what Start opened, with the ports that it got.
func (h *Host) Listeners() []Listener { return slices.Clone(h.listeners) }

// Close ends the listeners, their connections and the stack.
func (h *Host) Close() error {
	h.stop()
	err := h.Stack.Close()
	h.wg.Wait()
	return err
}

func addrPortOf(addr net.Addr) netip.AddrPort {
	a, ok := addr.(interface{ AddrPort() netip.AddrPort })
	if !ok {
		return netip.AddrPort{}
	}
	return unmap(a.AddrPort())
}

func unmap(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }
