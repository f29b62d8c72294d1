package client

import (
	"context"
	"net"
	"net/netip"

	"github.com/tunnelctl/tunnelctl/internal/userspace"
	"github.com/tunnelctl/tunnelctl/platform"
)

// A userspaceHost is a network stack in this process, with its listeners.
type userspaceHost struct {
	bareHost
	stack        *userspace.Host
	stopWatching func()
}

func (p *plan) userspaceConfig() userspace.Config {
	return userspace.Config{SOCKS5: p.SOCKS5, HTTPProxy: p.HTTPProxy, Forwards: p.Forwards, Logger: p.Logger}
}

func (p *plan) checkUserspace() error {
	if !p.Userspace {
		return nil
	}
	return p.userspaceConfig().Check()
}

func openUserspace(c *Client) (host, error) {
	config := c.plan.userspaceConfig()
	config.Drops = c.drops
	stack, err := userspace.Start(config)
	if err != nil {
		return nil, err
	}
	h := &userspaceHost{bareHost: bareHost{stack}, stack: stack, stopWatching: func() {}}
	if c.plan.ListenPacket == nil && c.plan.DialTCP == nil {
		// Where a sandbox hides the addresses, a dead path is still found by PING.
		if stop, err := platform.WatchAddresses(func([]netip.Addr) { c.NetworkChanged() }); err == nil {
			h.stopWatching = stop
		}
	}
	return h, nil
}

func (h *userspaceHost) apply(l layout) error {
	if l.MTU != 0 {
		h.stack.SetMTU(l.MTU)
	}
	return h.stack.Configure(userspace.Network{
		Addresses: l.Addresses, Routes: l.Routes, DNS: l.DNS.Servers, Search: l.DNS.Search, PREF64: l.pref64,
	})
}

func (h *userspaceHost) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	return h.stack.DialContext(ctx, network, address)
}

func (h *userspaceHost) describe(s *Status) {
	for _, l := range h.stack.Listeners() {
		switch l.Kind {
		case userspace.SOCKS5:
			s.SOCKS5 = l.Addr.String()
		case userspace.HTTPProxy:
			s.HTTPProxy = l.Addr.String()
		default:
			s.Forwards = append(s.Forwards, l.String())
		}
	}
}

func (h *userspaceHost) close(bool) error {
	h.stopWatching()
	return nil
}
