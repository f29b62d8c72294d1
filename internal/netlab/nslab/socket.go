package nslab

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"syscall"
)

// Congestion names a TCP congestion control. Machines differ in their default,
// so every TCP socket of a lab names its own.
type Congestion string

// The two that matter most.
const (
	Cubic Congestion = "cubic"
	BBR   Congestion = "bbr"
)

// Control sets c on a socket. It suits net.Dialer and net.ListenConfig.
func (c Congestion) Control(network, _ string, raw syscall.RawConn) error {
	if !strings.HasPrefix(network, "tcp") {
		return nil
	}
	var err error
	if rawErr := raw.Control(func(fd uintptr) { err = setCongestion(int(fd), c) }); rawErr != nil {
		return rawErr
	}
	if err != nil {
		return fmt.Errorf("choose TCP congestion control %s: %w", c, err)
	}
	return nil
}

// A DialFunc has the form of net.Dialer.DialContext.
type DialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// Dialer returns a function that dials from the host. It takes no host names,
// because Go would look them up from outside the host.
func (h *Host) Dialer(c Congestion) DialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		if _, err := netip.ParseAddrPort(address); err != nil && !strings.HasPrefix(network, "unix") {
			return nil, fmt.Errorf("%s: dial %s: want a literal address and port: %w", h.Name, address, err)
		}
		dialer := net.Dialer{Control: c.Control}
		return Get(h, func() (net.Conn, error) { return dialer.DialContext(ctx, network, address) })
	}
}

// DialContext dials from the host, with CUBIC.
func (h *Host) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	return h.Dialer(Cubic)(ctx, network, address)
}

// ListenTCP listens in the host. The zero address means all of both families.
func (h *Host) ListenTCP(addr netip.AddrPort, c Congestion) (net.Listener, error) {
	config := net.ListenConfig{Control: c.Control}
	config.SetMultipathTCP(false)
	return Get(h, func() (net.Listener, error) {
		return config.Listen(context.Background(), "tcp", net.TCPAddrFromAddrPort(addr).String())
	})
}

// ListenUDP opens a UDP socket in the host, with buffers large enough that
// bursts are not lost there. The zero address means all of both families.
func (h *Host) ListenUDP(addr netip.AddrPort) (*net.UDPConn, error) {
	conn, err := Get(h, func() (*net.UDPConn, error) { return net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr)) })
	if err != nil {
		return nil, err
	}
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { growBuffers(int(fd)) })
	}
	return conn, nil
}

// Port is port p on every address.
func Port(p uint16) netip.AddrPort { return netip.AddrPortFrom(netip.Addr{}, p) }
