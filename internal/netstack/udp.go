package netstack

import (
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"
)

// DialUDP returns a socket that exchanges datagrams with one address, which
// must not be IPv4-mapped.
func (s *Stack) DialUDP(to netip.AddrPort) (net.Conn, error) {
	queue := new(waiter.Queue)
	ep, err := s.newEndpoint(udp.ProtocolNumber, family(to.Addr()), queue)
	if err == nil {
		if err = toError(ep.Connect(toFull(to))); err == nil {
			return s.newUDPConn(queue, ep), nil
		}
		ep.Close()
	}
	return nil, &net.OpError{Op: "dial", Net: "udp", Addr: net.UDPAddrFromAddrPort(to), Err: err}
}

// ListenPacket returns a UDP socket. Without an IP address, it serves all.
func (s *Stack) ListenPacket(address netip.AddrPort) (net.PacketConn, error) {
	queue := new(waiter.Queue)
	ep, err := s.bind(udp.ProtocolNumber, address, queue)
	if err != nil {
		return nil, &net.OpError{Op: "listen", Net: "udp", Addr: net.UDPAddrFromAddrPort(address), Err: err}
	}
	return s.newUDPConn(queue, ep), nil
}

// udpConn is a UDP socket whose writes wait while the device's reader is behind.
type udpConn struct {
	*gonet.UDPConn
	link          *link
	writeDeadline atomic.Pointer[time.Time]
	closed        atomic.Bool
	done          chan struct{}
}

func (s *Stack) newUDPConn(queue *waiter.Queue, ep tcpip.Endpoint) *udpConn {
	ep.SocketOptions().SetReceiveBufferSize(udpBuffer, false)
	// gonet's reader waits for data alone, and would miss an ICMP error.
	onError := waiter.NewFunctionEntry(waiter.EventErr, func(events waiter.EventMask) {
		if events&waiter.EventIn == 0 {
			go queue.Notify(waiter.EventIn)
		}
	})
	queue.EventRegister(&onError)
	return &udpConn{UDPConn: gonet.NewUDPConn(queue, ep), link: s.link, done: make(chan struct{})}
}

func (c *udpConn) Read(b []byte) (int, error) {
	n, _, err := c.ReadFrom(b)
	return n, err
}

func (c *udpConn) ReadFrom(b []byte) (int, net.Addr, error) {
	n, from, err := c.UDPConn.ReadFrom(b)
	return n, from, standardError(err, c.closed.Load() || c.link.closed())
}

func (c *udpConn) Write(b []byte) (int, error) { return c.WriteTo(b, nil) }

func (c *udpConn) WriteTo(b []byte, to net.Addr) (int, error) {
	if to != nil {
		a, ok := to.(*net.UDPAddr)
		if !ok || a == nil {
			return 0, syscall.EINVAL
		}
		if ip := a.IP.To4(); ip != nil {
			to = &net.UDPAddr{IP: ip, Port: a.Port}
		}
	}
	if err := c.awaitRoom(); err != nil {
		return 0, err
	}
	n, err := c.UDPConn.WriteTo(b, to)
	return n, standardError(err, c.closed.Load())
}

func (c *udpConn) awaitRoom() error {
	room := c.link.busy()
	if room == nil {
		return nil
	}
	var expired <-chan time.Time
	if t := c.writeDeadline.Load(); t != nil && !t.IsZero() {
		expired = time.After(time.Until(*t))
	}
	select {
	case <-room:
		return nil
	case <-expired:
		return os.ErrDeadlineExceeded
	case <-c.done:
		return net.ErrClosed
	case <-c.link.done:
		return net.ErrClosed
	}
}

func (c *udpConn) SetDeadline(t time.Time) error {
	c.writeDeadline.Store(&t)
	return c.UDPConn.SetDeadline(t)
}

func (c *udpConn) SetWriteDeadline(t time.Time) error {
	c.writeDeadline.Store(&t)
	return c.UDPConn.SetWriteDeadline(t)
}

func (c *udpConn) Close() error {
	if !c.closed.Swap(true) {
		close(c.done)
	}
	return c.UDPConn.Close()
}
