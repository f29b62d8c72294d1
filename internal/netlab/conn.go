package netlab

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"
)

// maxUnread is a socket's receive buffer, in datagrams.
const maxUnread = 8192

// A Conn is an in-memory UDP socket. Its addresses are *net.UDPAddr.
type Conn struct {
	network *Network // its lock guards the fields below
	access  *Access  // nil on the core
	local   netip.AddrPort
	public  netip.AddrPort // what peers see

	unread        []*Packet
	overflows     uint64
	readable      sync.Cond
	readDeadline  alarm
	writeDeadline time.Time
	closed        bool
}

var _ net.PacketConn = (*Conn)(nil)

// AddrPort returns the address that the socket was opened with.
func (c *Conn) AddrPort() netip.AddrPort { return c.local }

// LocalAddr implements net.PacketConn.
func (c *Conn) LocalAddr() net.Addr { return net.UDPAddrFromAddrPort(c.local) }

// Rebind acts as a NAT that changes its mapping: peers now see addr, where port
// 0 picks a free one, and packets to the old address vanish. LocalAddr stays.
func (c *Conn) Rebind(addr netip.AddrPort) error {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	if c.closed {
		return net.ErrClosed
	}
	return c.network.bind(c, addr)
}

// Overflows counts the datagrams dropped because too many were unread.
func (c *Conn) Overflows() uint64 {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	return c.overflows
}

func (c *Conn) receive(p *Packet) {
	if len(c.unread) >= maxUnread {
		c.overflows++
		p.Release()
		return
	}
	c.unread = append(c.unread, p)
	c.readable.Signal()
}

// usable returns why an operation with this deadline cannot go on, or nil.
func (c *Conn) usable(op string, deadline time.Time) error {
	switch {
	case c.closed:
		return &net.OpError{Op: op, Net: "udp", Source: c.LocalAddr(), Err: net.ErrClosed}
	case !deadline.IsZero() && !time.Now().Before(deadline):
		return &net.OpError{Op: op, Net: "udp", Source: c.LocalAddr(), Err: os.ErrDeadlineExceeded}
	}
	return nil
}

// ReadFrom implements net.PacketConn.
func (c *Conn) ReadFrom(b []byte) (int, net.Addr, error) {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	for {
		if err := c.usable("read", c.readDeadline.at); err != nil {
			return 0, nil, err
		}
		if len(c.unread) > 0 {
			p := c.unread[0]
			c.unread[0], c.unread = nil, c.unread[1:]
			n, from := copy(b, p.Data), net.UDPAddrFromAddrPort(p.from)
			p.Release()
			return n, from, nil
		}
		c.readable.Wait()
	}
}

// WriteTo implements net.PacketConn. It never blocks.
func (c *Conn) WriteTo(b []byte, addr net.Addr) (int, error) {
	udp, ok := addr.(*net.UDPAddr)
	if !ok {
		return 0, fmt.Errorf("write to %v: not a UDP address", addr)
	}
	to := udp.AddrPort()
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	if err := c.usable("write", c.writeDeadline); err != nil {
		return 0, err
	}
	p := datagram(b, c.public, netip.AddrPortFrom(to.Addr().Unmap(), to.Port()))
	if c.access != nil {
		c.access.send(Up, p)
	} else {
		c.network.route(p)
	}
	return len(b), nil
}

// Close implements net.PacketConn. Closing twice is harmless.
func (c *Conn) Close() error {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	if !c.closed {
		c.closed, c.unread = true, nil
		delete(c.network.conns, c.public)
		c.readDeadline.set(time.Time{})
		c.readable.Broadcast()
	}
	return nil
}

// SetDeadline implements net.PacketConn.
func (c *Conn) SetDeadline(t time.Time) error {
	if err := c.SetReadDeadline(t); err != nil {
		return err
	}
	return c.SetWriteDeadline(t)
}

// SetReadDeadline implements net.PacketConn.
func (c *Conn) SetReadDeadline(t time.Time) error {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	c.readDeadline.ring = c.wakeReaders
	c.readDeadline.set(t)
	return nil
}

func (c *Conn) wakeReaders() {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	c.readable.Broadcast()
}

// SetWriteDeadline implements net.PacketConn.
func (c *Conn) SetWriteDeadline(t time.Time) error {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	c.writeDeadline = t
	return nil
}

// SetReadBuffer does nothing. quic-go logs a warning about sockets that lack it.
func (*Conn) SetReadBuffer(int) error { return nil }

// SetWriteBuffer does nothing, like SetReadBuffer.
func (*Conn) SetWriteBuffer(int) error { return nil }
