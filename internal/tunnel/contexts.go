package tunnel

import (
	"time"

	"github.com/quic-go/quic-go/quicvarint"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/wire"
	"github.com/tunnelctl/tunnelctl/timestamp"
)

// maxContexts bounds the TIMESTAMP contexts of a tunnel, closed ones included,
// since an ID is never used again (RFC 9484, section 5).
const maxContexts = 32

// contexts holds the TIMESTAMP contexts (PING and TIMESTAMP draft, section 3).
// Each end registers two: a short one around its packets and a full one around
// its PINGs.
type contexts struct {
	all []stampContext
	// data and ping are the contexts that we send on.
	data, ping uint64

	header   []byte // of a datagram on data, as of headerAt
	headerAt time.Duration
}

type stampContext struct {
	id, inner uint64
	format    timestamp.Format
	closed    bool
}

// stamp is the outermost timestamp of a datagram, on the peer's clock.
type stamp struct {
	at time.Duration
	ok bool
}

// packetContext is the context that our IP packets are in, under any timestamp.
func (t *Tunnel) packetContext() uint64 {
	if t.has(Feedback) && t.datagrams != nil {
		return t.cfg.Terms.ours.Data
	}
	return 0
}

func (t *Tunnel) openContexts() {
	c := &t.contexts
	c.data, c.ping = t.packetContext(), t.cfg.Terms.ping
	if !t.has(Timestamp) {
		return
	}
	id := max(c.data, c.ping, t.cfg.Terms.ours.Report) + 1
	if !t.isOurs(id) {
		id++
	}
	c.all = append(c.all, stampContext{id: id, inner: c.data, format: timestamp.Short})
	if t.has(Ping) {
		// A false start: the worst that it can cost is a PING. Packets wait for the ACK.
		c.all = append(c.all, stampContext{id: id + 2, inner: c.ping, format: timestamp.Full})
		c.ping = id + 2
	}
	for _, s := range c.all {
		t.write(wire.RegisterTimestamp{Context: s.id, Inner: s.inner, Short: s.format == timestamp.Short})
	}
}

// isOurs reports whether id is one that this end may allocate.
func (t *Tunnel) isOurs(id uint64) bool { return (id%2 == 0) == t.cfg.Terms.client }

// isPlain reports whether id was allocated by RFC 9484 or in a header field.
func (t *Tunnel) isPlain(id uint64) bool {
	terms := &t.cfg.Terms
	return id == 0 || (t.has(Feedback) && (id == terms.ours.Data || id == terms.ours.Report)) || (t.has(Ping) && id == terms.ping)
}

// mayOpen reports whether the peer could yet register id.
func (t *Tunnel) mayOpen(id uint64) bool {
	return t.has(Timestamp) && !t.isOurs(id) && !t.isPlain(id) && t.contexts.find(id) == nil
}

func (c *contexts) find(id uint64) *stampContext {
	for i := range c.all {
		if c.all[i].id == id {
			return &c.all[i]
		}
	}
	return nil
}

func (t *Tunnel) register(now time.Duration, r wire.RegisterTimestamp) {
	c := &t.contexts
	inner := c.find(r.Inner)
	if !t.mayOpen(r.Context) || r.Inner >= r.Context || len(c.all) == maxContexts || (!t.isPlain(r.Inner) && (inner == nil || inner.closed)) {
		t.write(wire.AckTimestamp{Context: r.Context, ErrorCode: 1})
		return
	}
	format := timestamp.Full
	if r.Short {
		format = timestamp.Short
	}
	c.all = append(c.all, stampContext{id: r.Context, inner: r.Inner, format: format})
	t.write(wire.AckTimestamp{Context: r.Context})
	if len(t.receiver.early) > 0 {
		t.receiver.retry, t.choresAt = true, now
	}
}

func (t *Tunnel) acknowledged(a wire.AckTimestamp) {
	c := &t.contexts
	switch s := c.find(a.Context); {
	case s == nil || s.closed || !t.isOurs(s.id):
	case a.ErrorCode != 0:
		t.closeContext(s.id)
	case s.inner == t.packetContext():
		c.data, c.header = s.id, nil
	}
}

// closeContext closes a context, and those that wrap it.
func (t *Tunnel) closeContext(id uint64) {
	c := &t.contexts
	s := c.find(id)
	if s == nil || s.closed {
		return
	}
	s.closed = true
	if c.data == id {
		c.data, c.header = s.inner, nil
	}
	if c.ping == id {
		c.ping = s.inner
	}
	for _, outer := range c.all {
		if outer.inner == id && !outer.closed {
			t.write(wire.CloseTimestamp{Context: outer.id})
			t.closeContext(outer.id)
		}
	}
}

// unwrap takes the timestamps off a datagram's payload, down to a plain context.
func (t *Tunnel) unwrap(now time.Duration, id uint64, body []byte) (inner uint64, _ []byte, outermost stamp, why drop.Reason) {
	for !t.isPlain(id) {
		s := t.contexts.find(id)
		if s == nil || s.closed {
			return 0, nil, stamp{}, drop.UnknownContext
		}
		if len(body) < int(s.format) {
			return 0, nil, stamp{}, drop.Malformed
		}
		if !outermost.ok {
			outermost = stamp{t.receiver.delay.read(now, t.ntp, s.format, body), true}
		}
		id, body = s.inner, body[s.format:]
	}
	return id, body, outermost, drop.None
}

// appendHeader starts a datagram on a context: all that goes before the plain context's data.
func (t *Tunnel) appendHeader(dst []byte, now time.Duration, id uint64, via route) []byte {
	if via == byDatagram {
		dst = append(dst, t.datagrams.Prefix()...)
	}
	dst = quicvarint.Append(dst, id)
	for s := t.contexts.find(id); s != nil; s = t.contexts.find(s.inner) {
		dst = s.format.Append(dst, t.ntp+now)
	}
	return dst
}

// dataHeader returns the header of the packets that leave now.
func (t *Tunnel) dataHeader(now time.Duration) []byte {
	c := &t.contexts
	if c.header == nil || c.headerAt != now {
		c.header, c.headerAt = t.appendHeader(c.header[:0], now, c.data, t.usualRoute()), now
	}
	return c.header
}

// dataOverhead is the most that a datagram adds to an IP packet.
func (t *Tunnel) dataOverhead() int {
	id := t.packetContext()
	if t.has(Timestamp) {
		id = t.contexts.all[0].id
	}
	n := len(t.appendHeader(nil, 0, id, byDatagram))
	if t.has(Feedback) {
		n += wire.NumberedLen
	}
	return n
}

func (t *Tunnel) usualRoute() route {
	if t.datagrams == nil {
		return byCapsule
	}
	return byDatagram
}
