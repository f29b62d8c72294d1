// Package udp is the socket under QUIC. quic-go reads and writes one packet at
// a time; this socket turns those calls into a few large system calls.
package udp

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"syscall"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/wake"
)

const (
	// readsPerTurn keeps the reader from overrunning quic-go's queue of 256
	// packets while the connection's goroutine waits for the same core.
	readsPerTurn = 64
	maxPeers     = 4096
)

// Conn is a batching net.PacketConn. Whatever quic-go asks for, every packet
// leaves as Not-ECT (RFC 9484, section 10).
//
// Writes finish in the background. A packet that the kernel refuses is lost
// like any other, since a route that is gone for a moment must not end the
// connection; Failures tells of it.
type Conn struct {
	udp  *net.UDPConn
	raw  syscall.RawConn
	warn func(string)

	in    receiver
	turn  int
	last  *Peer
	peers map[endpoints]*Peer

	mu     sync.Mutex
	out    sender
	writes uint64

	queued    wake.Signal
	failed    chan error
	closed    chan struct{}
	closeOnce sync.Once
}

// Listen opens a socket. control may mark or bind it, and warn is told once if
// an offload has to be given up; either may be nil.
func Listen(ctx context.Context, network, address string,
	control func(network, address string, c syscall.RawConn) error, warn func(string),
) (*Conn, error) {
	pc, err := (&net.ListenConfig{Control: control}).ListenPacket(ctx, network, address)
	if err != nil {
		return nil, err
	}
	if warn == nil {
		warn = func(string) {}
	}
	c := &Conn{
		udp: pc.(*net.UDPConn), warn: warn, peers: map[endpoints]*Peer{},
		queued: wake.New(), failed: make(chan error, 1), closed: make(chan struct{}),
	}
	if c.raw, err = c.udp.SyscallConn(); err == nil {
		err = c.prepare()
	}
	if err != nil {
		c.in.close()
		return nil, errors.Join(err, pc.Close())
	}
	go c.flushWhenIdle()
	return c, nil
}

type endpoints struct {
	remote netip.AddrPort
	local  netip.Addr
}

// Peer is the address that ReadFrom returns. It remembers which of the host's
// addresses the peer wrote to, so that replies come from that one.
type Peer struct {
	endpoints
	text string
	load load
	// The same as a message's address and control data, once they are needed.
	address *net.UDPAddr
	control []byte
}

func newPeer(e endpoints) *Peer { return &Peer{endpoints: e, text: e.remote.String()} }

// Network returns "udp".
func (p *Peer) Network() string { return "udp" }

func (p *Peer) String() string { return p.text }

// AddrPort returns the peer's address.
func (p *Peer) AddrPort() netip.AddrPort { return p.remote }

func (c *Conn) peer(e endpoints) *Peer {
	if c.last != nil && c.last.endpoints == e {
		return c.last
	}
	if c.last = c.peers[e]; c.last == nil {
		if len(c.peers) == maxPeers {
			clear(c.peers)
		}
		c.last = newPeer(e)
		c.peers[e] = c.last
	}
	return c.last
}

// ReadFrom returns the next packet. Only one goroutine may read.
func (c *Conn) ReadFrom(b []byte) (int, net.Addr, error) {
	n, from, err := c.next(b)
	if err != nil {
		return 0, nil, err
	}
	return n, from, nil
}

func (c *Conn) next(b []byte) (int, *Peer, error) {
	if c.turn++; c.turn > readsPerTurn {
		c.turn = 0
		runtime.Gosched()
	}
	n, from, err := c.read(b)
	if err != nil {
		return 0, nil, err
	}
	return n, c.peer(from), nil
}

// WriteTo queues a packet. It leaves as soon as the writers pause or a batch is full.
func (c *Conn) WriteTo(b []byte, addr net.Addr) (int, error) {
	var to endpoints
	switch a := addr.(type) {
	case *Peer:
		to = a.endpoints
	case *net.UDPAddr:
		to.remote = unmapped(a)
	default:
		return 0, &net.AddrError{Err: "not a UDP address", Addr: addr.String()}
	}
	c.queue(b, len(b), to)
	return len(b), nil
}

func unmapped(a *net.UDPAddr) netip.AddrPort {
	both := a.AddrPort()
	return netip.AddrPortFrom(both.Addr().Unmap(), both.Port())
}

// queue takes b as packets of the segment's size, of which the last may be shorter.
func (c *Conn) queue(b []byte, segment int, to endpoints) {
	first := false
	c.mu.Lock()
	c.writes++
	for more := true; more; more = len(b) > 0 {
		size := min(segment, len(b))
		first = c.write(b[:size], to) || first
		b = b[size:]
	}
	c.mu.Unlock()
	if first {
		c.queued.Raise()
	}
}

// flushWhenIdle sends what is queued once a turn of the scheduler has brought
// nothing new. No timer is involved, so a lone packet does not wait (RFC 9484,
// section 10).
func (c *Conn) flushWhenIdle() {
	for {
		select {
		case <-c.queued:
		case <-c.closed:
			return
		}
		c.mu.Lock()
		for seen := c.writes - 1; seen != c.writes && c.out.pending(); {
			seen = c.writes
			c.mu.Unlock()
			runtime.Gosched()
			c.mu.Lock()
		}
		c.flush()
		c.mu.Unlock()
	}
}

// fail reports a refused write. An oversized probe is expected to be refused.
func (c *Conn) fail(err error) {
	if errors.Is(err, syscall.EMSGSIZE) {
		return
	}
	select {
	case c.failed <- err:
	default:
	}
}

// Failures delivers the errors of refused writes. It holds one at a time.
func (c *Conn) Failures() <-chan error { return c.failed }

// Close sends what is queued and closes the socket.
func (c *Conn) Close() error {
	c.closeOnce.Do(func() { close(c.closed) })
	_ = c.udp.SetWriteDeadline(time.Now().Add(100 * time.Millisecond))
	c.mu.Lock()
	c.flush()
	c.mu.Unlock()
	c.in.close()
	return c.udp.Close()
}

// LocalAddr returns the bound address.
func (c *Conn) LocalAddr() net.Addr { return c.udp.LocalAddr() }

// SyscallConn lets quic-go set Don't Fragment.
func (c *Conn) SyscallConn() (syscall.RawConn, error) { return c.raw, nil }

// SetReadBuffer sets the socket's receive buffer.
func (c *Conn) SetReadBuffer(n int) error { return c.udp.SetReadBuffer(n) }

// SetWriteBuffer sets the socket's send buffer.
func (c *Conn) SetWriteBuffer(n int) error { return c.udp.SetWriteBuffer(n) }

// SetDeadline sets both deadlines.
func (c *Conn) SetDeadline(t time.Time) error { return c.udp.SetDeadline(t) }

// SetReadDeadline sets the deadline of ReadFrom.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.udp.SetReadDeadline(t) }

// SetWriteDeadline bounds the wait for room in the send buffer.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.udp.SetWriteDeadline(t) }
