// Package load makes the traffic that is measured. Both of its ends are sockets
// of this process, opened in the hosts of a lab, and it lasts until its context ends.
package load

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// Target is where the origin takes the load, over TCP and UDP.
var Target = netip.AddrPortFrom(nslab.Origin4, 5201)

const (
	chunk    = 128 << 10 // for each read and write, as in iperf3
	patience = time.Minute
)

// Sleep waits for d, unless ctx ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// A Meter counts what has arrived: bytes over TCP, and packets over UDP.
type Meter struct {
	count atomic.Uint64
	err   atomic.Pointer[error]
}

// Count returns the total so far.
func (m *Meter) Count() float64 { return float64(m.count.Load()) }

// Err returns why a flow has ended, or nil.
func (m *Meter) Err() error {
	if err := m.err.Load(); err != nil {
		return fmt.Errorf("a flow ended early: %w", *err)
	}
	return nil
}

func (m *Meter) fail(err error) { m.err.CompareAndSwap(nil, &err) }

// An Origin is the far end of TCP connections. Use it from one goroutine.
type Origin struct{ listener *net.TCPListener }

// Listen opens Target in the origin's host.
func Listen(ctx context.Context, h *nslab.Host, c nslab.Congestion) (*Origin, error) {
	listener, err := h.ListenTCP(Target, c)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { listener.Close() })
	return &Origin{listener.(*net.TCPListener)}, nil
}

// A Flow is both ends of one connection.
type Flow struct{ sender, receiver net.Conn }

// Connect makes a connection and sends a request of one byte over it.
func (o *Origin) Connect(ctx context.Context, dial nslab.DialFunc, d netlab.Direction) (Flow, error) {
	dialCtx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	near, err := dial(dialCtx, "tcp", Target.String())
	if err != nil {
		return Flow{}, err
	}
	context.AfterFunc(ctx, func() { abort(near) })
	request := []byte{0}
	if _, err := near.Write(request); err != nil {
		return Flow{}, err
	}
	_ = o.listener.SetDeadline(time.Now().Add(patience))
	far, err := o.listener.Accept()
	if err != nil {
		return Flow{}, err
	}
	context.AfterFunc(ctx, func() { abort(far) })
	if _, err := far.Read(request); err != nil {
		return Flow{}, err
	}
	if d == netlab.Up {
		return Flow{near, far}, nil
	}
	return Flow{far, near}, nil
}

// abort discards unsent data, which would keep the host's network stack alive.
func abort(c net.Conn) {
	if tcp, ok := c.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	c.Close()
}

// Saturate sends as fast as TCP will, in the background.
func (f Flow) Saturate(m *Meter) {
	go func() {
		for buf := make([]byte, chunk); ; {
			if _, err := f.sender.Write(buf); err != nil {
				m.fail(err)
				return
			}
		}
	}()
	go func() {
		for buf := make([]byte, chunk); ; {
			n, err := f.receiver.Read(buf)
			if err != nil {
				m.fail(err)
				return
			}
			m.count.Add(uint64(n))
		}
	}()
}

// Fetch moves size bytes on a new connection. It returns the time from the start
// of the handshake to the arrival of the last byte.
func (o *Origin) Fetch(ctx context.Context, dial nslab.DialFunc, d netlab.Direction, size int) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	start := time.Now()
	f, err := o.Connect(ctx, dial, d)
	if err != nil {
		return 0, err
	}
	go func() { _, _ = f.sender.Write(make([]byte, size)) }() // a failure shows at the receiver
	if _, err := io.CopyN(io.Discard, f.receiver, int64(size)); err != nil {
		return 0, errors.Join(err, ctx.Err())
	}
	return time.Since(start), nil
}
