// Package netstack is gVisor's TCP/IP stack behind the interface of a
// tun.Device. Nothing is allocated or started until New is called.
//
//	Write -> join TCP segments -> gVisor -> sockets
//	sockets -> gVisor -> queue -> cut TCP segments -> Read
package netstack

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv4"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"

	"github.com/tunnelctl/tunnelctl/internal/drop"
)

const (
	nic = 1

	minMTU = 576
	// MaxMTU is the largest MTU, and that of a new Stack.
	MaxMTU = 1500
)

// Config describes a Stack. The zero value is a host.
type Config struct {
	// Drops, if not nil, counts the packets that the stack discards.
	Drops *drop.Counters
	// Gateway, if not nil, makes the stack stand in for every address.
	Gateway Gateway
}

// Stack is a network stack with one interface. It is safe for concurrent use.
type Stack struct {
	stack *stack.Stack
	link  *link
	drops *drop.Counters
	// overflows is how many of gVisor's own drops have been added to drops.
	overflows atomic.Uint64

	mu        sync.Mutex
	addresses []netip.Addr
	dials     map[flow]chan<- error // TCP handshakes in progress
}

// New returns a stack that has no address yet.
func New(cfg Config) *Stack {
	if cfg.Drops == nil {
		cfg.Drops = new(drop.Counters)
	}
	// A proxy may offer its loopback addresses, which is for its policy to decide.
	s := &Stack{
		stack: stack.New(stack.Options{
			NetworkProtocols: []stack.NetworkProtocolFactory{
				ipv4.NewProtocolWithOptions(ipv4.Options{AllowExternalLoopbackTraffic: true}),
				ipv6.NewProtocolWithOptions(ipv6.Options{AllowExternalLoopbackTraffic: true}),
			},
			TransportProtocols: []stack.TransportProtocolFactory{tcp.NewProtocol, udp.NewProtocol},
		}),
		link:  newLink(cfg.Drops),
		drops: cfg.Drops,
		dials: map[flow]chan<- error{},
	}
	if cfg.Gateway != nil {
		s.tuneTCP(gatewayBuffers)
		s.handOver(cfg.Gateway)
	} else {
		s.tuneTCP(hostBuffers)
	}
	must(s.stack.CreateNIC(nic, s.link))
	must(s.stack.SetPromiscuousMode(nic, cfg.Gateway != nil))
	must(s.stack.SetSpoofing(nic, cfg.Gateway != nil))
	s.stack.SetRouteTable([]tcpip.Route{
		{Destination: header.IPv4EmptySubnet, NIC: nic},
		{Destination: header.IPv6EmptySubnet, NIC: nic},
	})
	return s
}

// must is for calls whose arguments are all constants.
func must(err tcpip.Error) {
	if err != nil {
		panic("netstack: " + err.String())
	}
}

// SetAddresses replaces the stack's addresses. Connections from an address that
// goes are reset; the others carry on.
func (s *Stack) SetAddresses(addresses []netip.Addr) error {
	for _, a := range addresses {
		if !a.IsValid() || a.IsUnspecified() || a.IsMulticast() || a.Is4In6() || a.Zone() != "" {
			return fmt.Errorf("%v cannot be a host's address", a)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, a := range addresses {
		if slices.Contains(s.addresses, a) {
			continue
		}
		address := tcpip.ProtocolAddress{Protocol: family(a), AddressWithPrefix: toAddress(a).WithPrefix()}
		if err := s.stack.AddProtocolAddress(nic, address, stack.AddressProperties{}); err != nil {
			return fmt.Errorf("add address %v: %s", a, err)
		}
		s.addresses = append(s.addresses, a)
	}
	s.addresses = slices.DeleteFunc(s.addresses, func(a netip.Addr) bool {
		if slices.Contains(addresses, a) {
			return false
		}
		_ = s.stack.RemoveAddress(nic, toAddress(a)) // it was added above, once
		s.abortFrom(toAddress(a))
		return true
	})
	return nil
}

func (s *Stack) abortFrom(address tcpip.Address) {
	for _, e := range s.stack.RegisteredEndpoints() {
		if socket, ok := e.(tcpip.Endpoint); ok {
			if local, err := socket.GetLocalAddress(); err == nil && local.Addr == address {
				e.Abort()
			}
		}
	}
}

// SetMTU sets the size of the packets that Read returns, between 576 and MaxMTU.
// A lower one applies to open TCP connections at once. Other packets may still
// have up to 1280 bytes, which IPv6 requires of any link.
func (s *Stack) SetMTU(mtu int) { s.link.SetMTU(uint32(min(max(mtu, minMTU), MaxMTU))) }

// Name implements tun.Device.
func (*Stack) Name() string { return "userspace" }

// BatchSize implements tun.Device.
func (*Stack) BatchSize() int { return batchSize }

// Read implements tun.Device.
func (s *Stack) Read(bufs [][]byte, sizes []int, offset int) (int, error) {
	return s.link.read(bufs, sizes, offset)
}

// Close resets every connection and stops the stack's goroutines.
func (s *Stack) Close() error {
	if s.link.shut() {
		s.stack.Destroy()
	}
	return nil
}

func family(a netip.Addr) tcpip.NetworkProtocolNumber {
	if a.Is4() {
		return ipv4.ProtocolNumber
	}
	return ipv6.ProtocolNumber
}

func toAddress(a netip.Addr) tcpip.Address { return tcpip.AddrFromSlice(a.AsSlice()) }

func toFull(a netip.AddrPort) tcpip.FullAddress {
	full := tcpip.FullAddress{NIC: nic, Port: a.Port()}
	if ip := a.Addr().Unmap(); ip.IsValid() && !ip.IsUnspecified() {
		full.Addr = toAddress(ip)
	}
	return full
}

func toAddrPort(a tcpip.Address, port uint16) netip.AddrPort {
	ip, _ := netip.AddrFromSlice(a.AsSlice())
	return netip.AddrPortFrom(ip, port)
}
