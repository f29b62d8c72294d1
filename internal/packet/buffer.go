package packet

import (
	"sync"
	"time"
)

const (
	// Headroom is the space before a packet for the datagram headers that wrap it.
	Headroom = 48
	// MaxSize is the largest packet that a Buffer holds.
	MaxSize = 1536
)

// Buffer holds one IP packet on its way into a tunnel. It has one owner at a
// time, who passes it on or releases it.
type Buffer struct {
	Next   *Buffer       // for the queue that holds it
	Queued time.Duration // when it joined that queue, on the queue's clock
	Flow   uint64        // hash of the flow that it belongs to
	Info   Info
	Len    int
	Raw    [Headroom + MaxSize]byte // the packet is Raw[Headroom:Headroom+Len]
}

var buffers = sync.Pool{New: func() any { return new(Buffer) }}

// NewBuffer returns an empty buffer from the pool.
func NewBuffer() *Buffer { return buffers.Get().(*Buffer) }

// Bytes returns the packet.
func (b *Buffer) Bytes() []byte { return b.Raw[Headroom : Headroom+b.Len] }

// Release returns b to the pool.
func (b *Buffer) Release() {
	b.Next, b.Len = nil, 0
	buffers.Put(b)
}
