package tun

import (
	"context"
	"net"
	"net/netip"

	"github.com/tunnelctl/tunnelctl/internal/netstack"
)

// Stack is a Device with gVisor's TCP/IP stack behind it, in place of the
// kernel's. It needs no privilege. It is safe for concurrent use.
type Stack struct{ s *netstack.Stack }

// NewStack returns a stack with no address and an MTU of 1500.
func NewStack() *Stack { return &Stack{netstack.New(netstack.Config{})} }

// SetAddresses replaces the stack's addresses. Connections from an address that
// goes are reset; the others carry on.
func (s *Stack) SetAddresses(addresses []netip.Addr) error { return s.s.SetAddresses(addresses) }

// SetMTU sets the MTU, between 576 and 1500. A lower one applies to open TCP
// connections at once. Other packets may still have 1280 bytes, as IPv6 requires.
func (s *Stack) SetMTU(mtu int) { s.s.SetMTU(mtu) }

// DialContext connects to an IP address and port over TCP or UDP. It resolves no names.
func (s *Stack) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	return s.s.DialContext(ctx, network, address)
}

// Listen accepts TCP connections. Without an IP address, it listens on all.
func (s *Stack) Listen(address netip.AddrPort) (net.Listener, error) { return s.s.Listen(address) }

// ListenPacket returns a UDP socket. Without an IP address, it serves all.
// Writes wait while Read is behind.
func (s *Stack) ListenPacket(address netip.AddrPort) (net.PacketConn, error) {
	return s.s.ListenPacket(address)
}

// Read implements Device.
func (s *Stack) Read(bufs [][]byte, sizes []int, offset int) (int, error) {
	return s.s.Read(bufs, sizes, offset)
}

// Write implements Device. It never waits for Read.
func (s *Stack) Write(packets [][]byte) error { return s.s.Write(packets) }

// BatchSize implements Device.
func (s *Stack) BatchSize() int { return s.s.BatchSize() }

// Name implements Device.
func (s *Stack) Name() string { return s.s.Name() }

// Close implements Device. It ends every connection.
func (s *Stack) Close() error { return s.s.Close() }
