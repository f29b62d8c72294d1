// Package platform sets up the host around a tunnel device, on Linux and macOS:
// addresses, routes, DNS, firewall and forwarding. The caller declares the whole
// state that it wants; the package applies the difference, repairs what other
// programs undo, and puts everything back at the end, even after a crash.
//
// It acts on the network namespace and files of the whole process, from
// goroutines of its own: entering a namespace on one thread does not confine it.
package platform

import (
	"log/slog"
	"net/netip"
)

// Options says where a Client or a Proxy keeps its records.
type Options struct {
	// StateDir holds the journal from which changes are undone after a crash.
	StateDir string
	// Logger is told of repairs and warnings. Nil discards them.
	Logger *slog.Logger
}

// ClientState is all that a tunnel client wants of its host.
type ClientState struct {
	// Interface is the tunnel device. While it is empty, Routes are blocked.
	Interface string
	// MTU is the device's. Zero leaves it as it is; under 1280, IPv6 is off.
	MTU int
	// Addresses are the device's.
	Addresses []netip.Addr
	// Routes go into the tunnel. Those of a family in which the device has no
	// address are blocked instead: they fail at once, and never go round it.
	Routes []netip.Prefix
	// Blocked fail at once, except where Routes covers them.
	Blocked []netip.Prefix
	// Exclude stay outside the tunnel, whatever Routes and Blocked say.
	Exclude []netip.Prefix
	// AllowLAN keeps the private subnets that the host is on outside the tunnel,
	// except for Routes that are more specific.
	AllowLAN bool
	// Forward are networks behind this host, which it joins to the tunnel.
	Forward []netip.Prefix
	// DNS is used while it has a server.
	DNS DNS
	// KillSwitch keeps Routes and Blocked from leaving by another interface even
	// after this process has died, until Close or Cleanup.
	KillSwitch bool
}

// DNS is a tunnel's name service.
type DNS struct {
	// Servers speak plain DNS on port 53.
	Servers []netip.Addr
	// Domains are those that Servers answer for. None means every name.
	Domains []string
	// Search are the domains that complete short names.
	Search []string
}

// ProxyState is all that a proxy wants of its host.
type ProxyState struct {
	// Interface is the tunnel device.
	Interface string
	// MTU is the device's. Zero leaves it as it is.
	MTU int
	// Addresses are the proxy's own, each with the length of its pool, such as
	// 100.96.0.1/16. The pools are routed to the device.
	Addresses []netip.Prefix
	// Routes are networks behind clients, also routed to the device.
	Routes []netip.Prefix
	// NAT gives what clients send the address of the interface that it leaves by.
	NAT bool
}

// Event is a reason to look at the path to the proxy again.
type Event uint8

const (
	// NetworkChanged means that an address or default route outside the tunnel changed.
	NetworkChanged Event = iota + 1
	// Woke means that the host has slept, or that its clock was set.
	Woke
)
