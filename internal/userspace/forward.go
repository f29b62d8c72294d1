package userspace

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/drop"
)

const (
	maxDatagram = 1<<16 - 1
	// socketBuffer is the receive buffer asked for on the host's UDP sockets.
	socketBuffer = 1 << 20
	// udpIdle is how long a silent UDP flow is kept (RFC 4787 §4.3).
	udpIdle = 2 * time.Minute
	// maxSenders bounds the flows of one UDP forward. A new one displaces the longest silent.
	maxSenders = 512
	// maxWaiting bounds the datagrams of a flow that wait for a name to be resolved.
	maxWaiting = 16
)

func (h *Host) forwardTCP(near net.Conn, target string) {
	far, err := h.dialFor(h.ctx, TCPForward, "tcp", target)
	if err != nil {
		reset(near)
		return
	}
	defer far.Close()
	relay(near, far)
}

// udpForward gives each local sender a socket of its own in the tunnel, so that
// replies find their way back.
type udpForward struct {
	host   *Host
	near   *net.UDPConn
	target string

	mu      sync.Mutex
	senders map[netip.AddrPort]*sender
}

type sender struct {
	far     net.Conn // nil until it is dialled
	waiting [][]byte
	heard   time.Time
	end     context.CancelFunc
}

func (h *Host) forwardUDP(near *net.UDPConn, target string) {
	defer near.Close()
	defer context.AfterFunc(h.ctx, func() { _ = near.Close() })()
	_ = near.SetReadBuffer(socketBuffer)
	f := &udpForward{host: h, near: near, target: target, senders: map[netip.AddrPort]*sender{}}
	buf := make([]byte, maxDatagram)
	for {
		n, from, err := near.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		if far := f.socketFor(from, buf[:n]); far != nil {
			f.send(far, buf[:n])
		}
	}
}

func (f *udpForward) send(far net.Conn, payload []byte) {
	if _, err := far.Write(payload); err != nil {
		f.host.drops.Add(drop.NoRoute, 1)
	}
}

// socketFor returns from's socket, or keeps payload until there is one.
func (f *udpForward) socketFor(from netip.AddrPort, payload []byte) net.Conn {
	f.mu.Lock()
	defer f.mu.Unlock()
	s := f.senders[from]
	if s == nil {
		f.makeRoom()
		ctx, end := context.WithCancel(f.host.ctx)
		s = &sender{end: end}
		f.senders[from] = s
		f.host.wg.Go(func() { f.serve(ctx, from, s) })
	}
	s.heard = time.Now()
	switch {
	case s.far != nil:
	case len(s.waiting) < maxWaiting:
		s.waiting = append(s.waiting, bytes.Clone(payload))
	default:
		f.host.drops.Add(drop.QueueFull, 1)
	}
	return s.far
}

func (f *udpForward) makeRoom() {
	if len(f.senders) < maxSenders {
		return
	}
	var oldest netip.AddrPort
	for from, s := range f.senders {
		if !oldest.IsValid() || s.heard.Before(f.senders[oldest].heard) {
			oldest = from
		}
	}
	f.senders[oldest].end()
	delete(f.senders, oldest)
}

// serve dials for a sender, and passes replies back until the flow falls silent.
func (f *udpForward) serve(ctx context.Context, from netip.AddrPort, s *sender) {
	defer func() {
		s.end()
		f.mu.Lock()
		defer f.mu.Unlock()
		f.host.drops.Add(drop.NoRoute, len(s.waiting))
		if f.senders[from] == s {
			delete(f.senders, from)
		}
	}()
	far, err := f.host.dialFor(ctx, UDPForward, "udp", f.target)
	if err != nil {
		return
	}
	context.AfterFunc(ctx, func() { _ = far.Close() })
	f.mu.Lock()
	for _, payload := range s.waiting {
		f.send(far, payload)
	}
	s.far, s.waiting = far, nil
	f.mu.Unlock()

	buf := make([]byte, maxDatagram)
	for {
		_ = far.SetReadDeadline(time.Now().Add(udpIdle))
		n, err := far.Read(buf)
		switch {
		case err == nil:
			if _, err := f.near.WriteToUDPAddrPort(buf[:n], from); err != nil {
				f.host.drops.Add(drop.Device, 1)
			}
		case errors.Is(err, syscall.ECONNREFUSED): // the target may yet start
		case !isTimeout(err) || f.silent(s):
			return
		}
	}
}

func (f *udpForward) silent(s *sender) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return time.Since(s.heard) >= udpIdle
}
