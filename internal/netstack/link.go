package netstack

import (
	"os"
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/ring"
	"github.com/tunnelctl/tunnelctl/internal/wake"
)

const (
	batchSize = 64
	// Writers of datagrams wait while the queue has this many entries.
	queueBusy = 256
	// queueLimit bounds the queue. TCP's windows keep it shorter.
	queueLimit = 8192
	// offloadSize is the most that TCP hands over at once.
	offloadSize = 1<<16 - 1
)

// link is the stack's interface: a queue of packets on their way to Read.
//
// gVisor sends with a connection's lock held, and takes that lock to handle an
// ICMP error, which the device's reader may be the one to write. So sending
// never blocks here; writers of datagrams wait beforehand, as in AwaitRoom.
type link struct {
	drops      *drop.Counters
	mtu        atomic.Uint32
	dispatcher atomic.Pointer[stack.NetworkDispatcher]

	mu       sync.Mutex
	queue    ring.Ring[*stack.PacketBuffer]
	room     chan struct{} // if not nil, closed when the queue is no longer busy
	readable wake.Signal
	done     chan struct{}

	cutter cutter // the reader's
}

func newLink(drops *drop.Counters) *link {
	l := &link{drops: drops, readable: wake.New(), done: make(chan struct{})}
	l.mtu.Store(MaxMTU)
	return l
}

func (l *link) closed() bool {
	select {
	case <-l.done:
		return true
	default:
		return false
	}
}

// shut reports whether this call was the one that closed the link.
func (l *link) shut() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed() {
		return false
	}
	close(l.done)
	for l.queue.Len() > 0 {
		l.queue.Pop().DecRef()
	}
	return true
}

// WritePackets implements stack.LinkWriter.
func (l *link) WritePackets(packets stack.PacketBufferList) (int, tcpip.Error) {
	for _, p := range packets.AsSlice() {
		l.push(p)
	}
	return packets.Len(), nil
}

func (l *link) push(p *stack.PacketBuffer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.closed():
	case l.queue.Len() >= queueLimit:
		l.drops.Add(drop.QueueFull, 1)
	default:
		l.queue.Push(p.IncRef())
		l.readable.Raise()
	}
}

// pop returns the oldest packet, or nil.
func (l *link) pop() *stack.PacketBuffer {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.room != nil && l.queue.Len() <= queueBusy/2 {
		close(l.room)
		l.room = nil
	}
	if l.queue.Len() == 0 {
		return nil
	}
	return l.queue.Pop()
}

// busy returns nil if a datagram may be queued now, or else a channel to wait on.
func (l *link) busy() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.queue.Len() < queueBusy {
		return nil
	}
	if l.room == nil {
		l.room = make(chan struct{})
	}
	return l.room
}

func (l *link) read(bufs [][]byte, sizes []int, offset int) (int, error) {
	for n := 0; ; {
		if l.closed() {
			return 0, os.ErrClosed
		}
		for n < len(bufs) && (l.cutter.pending() || l.cutter.load(l.pop())) {
			sizes[n] = l.cutter.next(bufs[n][offset:], int(l.mtu.Load()))
			n++
		}
		if n > 0 {
			return n, nil
		}
		select {
		case <-l.readable:
		case <-l.done:
		}
	}
}

// Send queues an IP packet for Read, as if the stack had sent it. It never blocks.
func (s *Stack) Send(pkt []byte) {
	p := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(pkt)})
	s.link.push(p)
	p.DecRef()
}

// AwaitRoom waits while Read is behind, or until the stack is closed.
func (s *Stack) AwaitRoom() {
	if room := s.link.busy(); room != nil {
		select {
		case <-room:
		case <-s.link.done:
		}
	}
}

// The rest implements stack.LinkEndpoint and stack.GSOEndpoint.

func (l *link) Attach(d stack.NetworkDispatcher) {
	if d == nil {
		l.dispatcher.Store(nil)
		return
	}
	l.dispatcher.Store(&d)
}

func (l *link) IsAttached() bool                           { return l.dispatcher.Load() != nil }
func (l *link) MTU() uint32                                { return max(l.mtu.Load(), header.IPv6MinimumMTU) }
func (l *link) SetMTU(mtu uint32)                          { l.mtu.Store(mtu) }
func (*link) GSOMaxSize() uint32                           { return offloadSize }
func (*link) SupportedGSO() stack.SupportedGSO             { return stack.HostGSOSupported }
func (*link) Capabilities() stack.LinkEndpointCapabilities { return stack.CapabilityNone }
func (*link) ARPHardwareType() header.ARPHardwareType      { return header.ARPHardwareNone }
func (*link) MaxHeaderLength() uint16                      { return 0 }
func (*link) LinkAddress() tcpip.LinkAddress               { return "" }
func (*link) SetLinkAddress(tcpip.LinkAddress)             {}
func (*link) AddHeader(*stack.PacketBuffer)                {}
func (*link) ParseHeader(*stack.PacketBuffer) bool         { return true }
func (*link) SetOnCloseAction(func())                      {}
func (*link) Wait()                                        {}
func (*link) Close()                                       {}
