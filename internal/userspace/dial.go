package userspace

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/packet"
)

const (
	dialTimeout = 30 * time.Second
	// attemptDelay is how long one address has before the next is tried too (RFC 8305 §5).
	attemptDelay = 250 * time.Millisecond
)

// DialContext connects through the tunnel, over "tcp" or "udp", which may end in
// 4 or 6. A name is resolved through the tunnel too.
func (h *Host) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	protocol := strings.TrimRight(network, "46")
	version := network[len(protocol):]
	if protocol != "tcp" && protocol != "udp" || len(version) > 1 {
		return nil, net.UnknownNetworkError(network)
	}
	host, portText, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	port, err := parsePort(portText)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	addrs, err := h.lookup(ctx, host, version)
	if err != nil {
		return nil, err
	}
	conn, failures := race(ctx, addrs, attemptDelay, func(ctx context.Context, a netip.Addr) (net.Conn, error) {
		return h.dialAddr(ctx, protocol, netip.AddrPortFrom(a, port))
	}, func(late net.Conn) { _ = late.Close() })
	for _, err = range failures {
		if socksCode(err) != socksNoNetwork { // or else another family may have got further
			break
		}
	}
	return conn, err
}

// dialFor dials on behalf of a listener. SOCKS5 and forwards cannot tell their
// user why that failed, so the log does, at a limited rate.
func (h *Host) dialFor(ctx context.Context, kind Kind, protocol, address string) (net.Conn, error) {
	c, err := h.DialContext(ctx, protocol, address)
	if err != nil && ctx.Err() == nil {
		h.complain.Do(func() { h.log.Info("could not connect", "listener", kind, "error", err) })
	}
	return c, err
}

// lookup returns host's addresses in the order to try them. There is at least one.
func (h *Host) lookup(ctx context.Context, host, version string) ([]netip.Addr, error) {
	if a, err := netip.ParseAddr(host); err == nil {
		if a = a.Unmap(); version == "4" && a.Is6() || version == "6" && a.Is4() {
			return nil, &net.AddrError{Err: "not an IPv" + version + " address", Addr: host}
		}
		return []netip.Addr{a}, nil
	}
	n := h.network.Load()
	if len(n.Addresses) == 0 {
		return nil, errNotUp
	}
	want4 := version != "6" && (slices.ContainsFunc(n.Addresses, netip.Addr.Is4) || len(n.PREF64) > 0)
	want6 := version != "4" && slices.ContainsFunc(n.Addresses, netip.Addr.Is6)
	return h.names.lookup(ctx, host, want4, want6)
}

var errNotUp = fmt.Errorf("the tunnel is not up yet: %w", syscall.ENETUNREACH)

func (h *Host) dialAddr(ctx context.Context, protocol string, to netip.AddrPort) (net.Conn, error) {
	to, err := h.network.Load().route(to)
	if err != nil {
		return nil, err
	}
	if protocol == "udp" {
		return h.DialUDP(to)
	}
	return h.DialTCP(ctx, to)
}

// route returns where to send what is meant for to, or why the tunnel does not lead there.
func (n *Network) route(to netip.AddrPort) (netip.AddrPort, error) {
	if len(n.Addresses) == 0 {
		return to, errNotUp
	}
	ip := to.Addr().Unmap().WithZone("")
	if prefix, ok := n.nat64(); ok && ip.Is4() {
		ip = packet.ToNAT64(prefix, ip)
	}
	if !slices.ContainsFunc(n.Addresses, func(a netip.Addr) bool { return a.Is4() == ip.Is4() }) {
		return to, fmt.Errorf("the tunnel has no address of the family of %v: %w", ip, syscall.ENETUNREACH)
	}
	// No ICMP error is sent about a loopback address, so a dial that a default
	// route let through would only time out.
	leads := func(p netip.Prefix) bool { return p.Contains(ip) && (!ip.IsLoopback() || p.Addr().IsLoopback()) }
	if ip.IsUnspecified() || n.Routes != nil && !slices.ContainsFunc(n.Routes, leads) {
		return to, fmt.Errorf("the tunnel has no route to %v: %w", ip, syscall.ENETUNREACH)
	}
	return netip.AddrPortFrom(ip, to.Port()), nil
}

// nat64 returns the prefix by which to reach IPv4, if that is the only way.
func (n *Network) nat64() (netip.Prefix, bool) {
	if len(n.PREF64) == 0 || slices.ContainsFunc(n.Addresses, netip.Addr.Is4) {
		return netip.Prefix{}, false
	}
	return n.PREF64[0].Masked(), true
}

// origin undoes route, for the sender of a datagram.
func (n *Network) origin(from netip.AddrPort) netip.AddrPort {
	prefix, ok := n.nat64()
	if !ok || !prefix.Contains(from.Addr()) {
		return from
	}
	return netip.AddrPortFrom(packet.FromNAT64(from.Addr(), prefix.Bits()), from.Port())
}
