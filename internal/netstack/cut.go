package netstack

import (
	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tunnelctl/tunnelctl/internal/packet"
)

// cutter does what a network card's segmentation offload does. TCP passes
// through gVisor up to 64 KiB at a time, and is copied once, from its send
// buffer into the packets that Read returns.
type cutter struct {
	pkt  *stack.PacketBuffer
	view *buffer.View // the part of pkt that data belongs to
	data []byte       // what is unread of view
	left int          // bytes of pkt that are unread
	sent int          // bytes of TCP payload that have been cut
}

func (c *cutter) pending() bool { return c.pkt != nil }

// load takes over p, and reports whether there was one.
func (c *cutter) load(p *stack.PacketBuffer) bool {
	if p == nil {
		return false
	}
	views, skip := p.AsViewList()
	*c = cutter{pkt: p, view: views.Front(), left: p.Size()}
	if c.offloaded() {
		c.left = p.Data().Size()
		skip += p.Size() - c.left
	}
	for skip > c.view.Size() {
		skip -= c.view.Size()
		c.view = c.view.Next()
	}
	c.data = c.view.AsSlice()[skip:]
	return true
}

func (c *cutter) offloaded() bool { return c.pkt.GSOOptions.NeedsCsum }

// take fills out with the next bytes.
func (c *cutter) take(out []byte) {
	c.left -= len(out)
	for {
		n := copy(out, c.data)
		if out, c.data = out[n:], c.data[n:]; len(out) == 0 {
			return
		}
		c.view = c.view.Next()
		c.data = c.view.AsSlice()
	}
}

// next writes one packet to out and returns its size, or 0 if it did not fit.
func (c *cutter) next(out []byte, mtu int) (size int) {
	switch {
	case c.offloaded():
		size = c.segment(out[:min(len(out), mtu)])
	case c.left <= len(out):
		size = c.left
		c.take(out[:size])
	}
	if size == 0 || c.left == 0 {
		c.pkt.DecRef()
		*c = cutter{}
	}
	return size
}

func (c *cutter) segment(out []byte) int {
	ipHeader, tcpHeader := c.pkt.NetworkHeader().Slice(), c.pkt.TransportHeader().Slice()
	headers := len(ipHeader) + len(tcpHeader)
	if headers >= len(out) {
		return 0
	}
	size := min(c.left, len(out)-headers)
	if mss := int(c.pkt.GSOOptions.MSS); mss > 0 {
		size = min(size, mss)
	}
	out = out[:headers+size]
	copy(out, ipHeader)
	copy(out[len(ipHeader):], tcpHeader)
	c.take(out[headers:])
	packet.SealSegment(out, len(ipHeader), c.sent, c.left == 0)
	c.sent += size
	return len(out)
}
