package netstack

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"
	"gvisor.dev/gvisor/pkg/waiter"

	"github.com/tunnelctl/tunnelctl/internal/packet"
)

// listenBacklog bounds the connections that wait for Accept.
const listenBacklog = 1024

// flow names a connection by its two ends.
type flow struct{ local, remote netip.AddrPort }

// DialContext connects to an IP address and port over "tcp" or "udp", which may
// end in 4 or 6. Its errors match those of syscall, such as ECONNREFUSED.
func (s *Stack) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	to, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, fmt.Errorf("dial %q: want an IP address and a port: %w", address, err)
	}
	to = netip.AddrPortFrom(to.Addr().Unmap(), to.Port())
	version := "6"
	if to.Addr().Is4() {
		version = "4"
	}
	switch network {
	case "tcp", "tcp" + version:
		return s.DialTCP(ctx, to)
	case "udp", "udp" + version:
		return s.DialUDP(to)
	default:
		return nil, fmt.Errorf("dial %v: %w", to, net.UnknownNetworkError(network))
	}
}

// DialTCP connects to an address, which must not be IPv4-mapped.
func (s *Stack) DialTCP(ctx context.Context, to netip.AddrPort) (net.Conn, error) {
	queue := new(waiter.Queue)
	ep, err := s.newEndpoint(tcp.ProtocolNumber, family(to.Addr()), queue)
	if err == nil {
		if err = s.connect(ctx, ep, queue, to); err == nil {
			return newTCPConn(queue, ep), nil
		}
		ep.Close()
	}
	return nil, &net.OpError{Op: "dial", Net: "tcp", Addr: net.TCPAddrFromAddrPort(to), Err: err}
}

func (s *Stack) newEndpoint(t tcpip.TransportProtocolNumber, n tcpip.NetworkProtocolNumber, queue *waiter.Queue) (tcpip.Endpoint, error) {
	if s.link.closed() {
		return nil, net.ErrClosed
	}
	ep, err := s.stack.NewEndpoint(t, n, queue)
	return ep, toError(err)
}

func (s *Stack) connect(ctx context.Context, ep tcpip.Endpoint, queue *waiter.Queue, to netip.AddrPort) error {
	if to.Addr().IsUnspecified() {
		return syscall.EADDRNOTAVAIL
	}
	entry, ready := waiter.NewChannelEntry(waiter.WritableEvents)
	queue.EventRegister(&entry)
	defer queue.EventUnregister(&entry)

	// The lock makes an answer to the SYN wait until the dial is on record.
	refused := make(chan error, 1)
	s.mu.Lock()
	err := ep.Connect(toFull(to))
	if _, started := err.(*tcpip.ErrConnectStarted); !started {
		s.mu.Unlock()
		return toError(err)
	}
	local, _ := ep.GetLocalAddress()
	key := flow{toAddrPort(local.Addr, local.Port), to}
	s.dials[key] = refused
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		delete(s.dials, key)
		s.mu.Unlock()
	}()

	select {
	case <-ready:
		if len(refused) > 0 {
			return <-refused
		}
		return toError(ep.LastError())
	case err := <-refused:
		return err
	case <-ctx.Done():
		return ctx.Err()
	case <-s.link.done:
		return net.ErrClosed
	}
}

// failDial ends the handshake that pkt, if it is an ICMP error, says cannot
// succeed. gVisor does not tell a policy's refusal from a missing host, and
// ignores it over IPv6.
func (s *Stack) failDial(pkt []byte, info *packet.Info) {
	var inner packet.Info
	if !packet.Quoted(pkt, info, &inner) || inner.Protocol != packet.ProtoTCP {
		return
	}
	kind, code := pkt[info.Offset], pkt[info.Offset+1]
	var err error
	switch {
	case info.Src.Is4() && header.ICMPv4Type(kind) == header.ICMPv4DstUnreachable:
		err = unreachable4[code]
	case info.Src.Is6() && header.ICMPv6Type(kind) == header.ICMPv6DstUnreachable:
		err = unreachable6[code]
	}
	if err == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	select {
	case s.dials[flow{netip.AddrPortFrom(inner.Src, inner.SrcPort), netip.AddrPortFrom(inner.Dst, inner.DstPort)}] <- err:
	default:
	}
}

// TCPConn is a TCP connection through a Stack.
type TCPConn struct {
	*gonet.TCPConn
	ep            tcpip.Endpoint
	queue         *waiter.Queue
	local, remote net.Addr
	closed        atomic.Bool
}

func newTCPConn(queue *waiter.Queue, ep tcpip.Endpoint) *TCPConn {
	keepAlive(ep)
	// gVisor forgets the peer when it resets, and net/http needs an address.
	local, _ := ep.GetLocalAddress()
	remote, _ := ep.GetRemoteAddress()
	return &TCPConn{
		TCPConn: gonet.NewTCPConn(queue, ep),
		ep:      ep,
		queue:   queue,
		local:   net.TCPAddrFromAddrPort(toAddrPort(local.Addr, local.Port)),
		remote:  net.TCPAddrFromAddrPort(toAddrPort(remote.Addr, remote.Port)),
	}
}

// LocalAddr implements net.Conn.
func (c *TCPConn) LocalAddr() net.Addr { return c.local }

// RemoteAddr implements net.Conn.
func (c *TCPConn) RemoteAddr() net.Addr { return c.remote }

func (c *TCPConn) Read(b []byte) (int, error) {
	n, err := c.TCPConn.Read(b)
	return n, standardError(err, c.closed.Load())
}

func (c *TCPConn) Write(b []byte) (int, error) {
	n, err := c.TCPConn.Write(b)
	return n, standardError(err, c.closed.Load())
}

// SetLinger does as net.TCPConn's for 0: Close then resets the connection.
func (c *TCPConn) SetLinger(seconds int) error {
	c.ep.SocketOptions().SetLinger(tcpip.LingerOption{Enabled: seconds == 0})
	return nil
}

// AwaitEnd waits until the peer has taken all that was written and both sides
// have closed, or the connection has failed. Until then it holds its buffers,
// even after Close.
func (c *TCPConn) AwaitEnd() {
	entry, changed := waiter.NewChannelEntry(waiter.EventHUp | waiter.EventErr)
	c.queue.EventRegister(&entry)
	defer c.queue.EventUnregister(&entry)
	for {
		switch tcp.EndpointState(c.ep.State()) {
		case tcp.StateTimeWait, tcp.StateClose, tcp.StateError:
			return
		}
		<-changed
	}
}

// Close implements net.Conn.
func (c *TCPConn) Close() error {
	c.closed.Store(true)
	return c.TCPConn.Close()
}

// Listen accepts TCP connections. Without an IP address, it listens on all.
func (s *Stack) Listen(address netip.AddrPort) (net.Listener, error) {
	l := &listener{queue: new(waiter.Queue), done: make(chan struct{})}
	var err error
	if l.ep, err = s.bind(tcp.ProtocolNumber, address, l.queue); err == nil {
		if err = toError(l.ep.Listen(listenBacklog)); err == nil {
			return l, nil
		}
		l.ep.Close()
	}
	return nil, &net.OpError{Op: "listen", Net: "tcp", Addr: net.TCPAddrFromAddrPort(address), Err: err}
}

func (s *Stack) bind(t tcpip.TransportProtocolNumber, address netip.AddrPort, queue *waiter.Queue) (tcpip.Endpoint, error) {
	ep, err := s.newEndpoint(t, family(address.Addr().Unmap()), queue)
	if err != nil {
		return nil, err
	}
	if err := ep.Bind(toFull(address)); err != nil {
		ep.Close()
		return nil, toError(err)
	}
	return ep, nil
}

type listener struct {
	ep     tcpip.Endpoint
	queue  *waiter.Queue
	closed atomic.Bool
	done   chan struct{}
}

func (l *listener) Accept() (net.Conn, error) {
	entry, ready := waiter.NewChannelEntry(waiter.ReadableEvents | waiter.EventHUp)
	l.queue.EventRegister(&entry)
	defer l.queue.EventUnregister(&entry)
	for {
		ep, queue, err := l.ep.Accept(nil)
		if err == nil {
			return newTCPConn(queue, ep), nil
		}
		if _, wait := err.(*tcpip.ErrWouldBlock); !wait {
			return nil, net.ErrClosed
		}
		select {
		case <-ready:
		case <-l.done:
		}
	}
}

func (l *listener) Addr() net.Addr {
	local, _ := l.ep.GetLocalAddress()
	return net.TCPAddrFromAddrPort(toAddrPort(local.Addr, local.Port))
}

func (l *listener) Close() error {
	if !l.closed.Swap(true) {
		l.ep.Close()
		close(l.done)
	}
	return nil
}
