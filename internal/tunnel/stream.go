package tunnel

import (
	"fmt"
	"time"

	"golang.org/x/time/rate"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

const (
	// Capsules other than DATAGRAM, known or not, may come at this rate.
	capsulesPerSecond = 100
	capsuleBurst      = 1000
	// maxPending bounds the capsules that wait for a peer that does not read.
	maxPending = 1 << 20
	// A write of packets is between these sizes: small while writes block, so
	// that the wait is spent in the queue, where it is managed.
	minChunk   = 4 << 10
	maxChunk   = 64 << 10
	quickWrite = 2 * time.Millisecond
)

type writer struct {
	pending []byte
	chunk   int
}

// SendCapsules queues capsules for one write. A peer that lets too many pile up ends the tunnel.
func (t *Tunnel) SendCapsules(capsules ...wire.Capsule) {
	now := t.lock()
	defer t.unlock(now)
	for _, c := range capsules {
		t.write(c)
	}
}

func (t *Tunnel) write(c wire.Capsule) {
	if len(t.writer.pending) > maxPending {
		t.fail(fmt.Errorf("%w: it has left %d KiB of capsules unread", ErrOverloaded, maxPending>>10))
		return
	}
	t.writer.pending = wire.AppendCapsule(t.writer.pending, c)
	t.toWrite.Raise()
}

// writePacket sends b in a DATAGRAM capsule, and releases it. The stream
// repairs and orders, so the packet needs no number.
func (t *Tunnel) writePacket(now time.Duration, b *packet.Buffer) {
	header := []byte{0}
	if t.datagrams == nil {
		header = t.dataHeader(now)
	}
	w := &t.writer
	w.pending = wire.AppendDatagramHeader(w.pending, len(header)+b.Len)
	w.pending = append(append(w.pending, header...), b.Bytes()...)
	b.Release()
	t.toWrite.Raise()
}

// fillStream moves packets from the queue to the next write.
func (t *Tunnel) fillStream(now time.Duration) {
	for t.queue.Len() > 0 && len(t.writer.pending) < max(t.writer.chunk, minChunk) {
		if b := t.queue.Pop(now); b != nil {
			t.departs(now, b)
			t.writePacket(now, b)
		}
	}
}

func (t *Tunnel) writeStream(done <-chan struct{}) error {
	var out []byte
	var took time.Duration
	for {
		select {
		case <-t.toWrite:
		case <-done:
			return nil
		}
		if cap(out) > 2*maxChunk {
			out = nil
		}
		now := t.lock()
		w := &t.writer
		if took < quickWrite {
			w.chunk = min(max(2*w.chunk, minChunk), maxChunk)
		} else {
			w.chunk /= 2
		}
		out, w.pending = w.pending, out[:0]
		t.unlock(now)
		if len(out) == 0 {
			continue
		}
		if _, err := t.stream.Write(out); err != nil {
			// The reader knows better why the stream has ended, if it finds out in time.
			select {
			case <-done:
			case <-time.After(time.Second):
			}
			return err
		}
		took = t.now() - now
	}
}

func (t *Tunnel) readStream() error {
	r := wire.NewCapsuleReader(t.stream)
	r.IgnoreRetrans, r.IgnoreTimestamp = !t.has(Retrans), !t.has(Timestamp)
	allowed := rate.NewLimiter(capsulesPerSecond, capsuleBurst)
	var payloads, due [][]byte
	for {
		c, err := r.Next()
		d, isDatagram := c.(*wire.Datagram)
		if isDatagram {
			if payloads = append(payloads, d.Payload); r.Buffered() {
				continue
			}
		}
		if len(payloads) > 0 {
			due, payloads = t.receiveCapsules(payloads, due[:0]), payloads[:0]
			t.deliver(due)
		}
		switch {
		case err != nil:
			return err
		case isDatagram:
		case !allowed.Allow():
			return fmt.Errorf("%w: more than %d capsules a second", ErrOverloaded, capsulesPerSecond)
		case !t.capsule(c):
			if err := t.cfg.Capsule(c); err != nil {
				return err
			}
		}
	}
}

func (t *Tunnel) receiveCapsules(payloads, due [][]byte) [][]byte {
	now := t.lock()
	defer t.unlock(now)
	for _, payload := range payloads {
		due = t.receive(now, payload, byCapsule, due)
	}
	return t.admit(now, due)
}

// capsule acts on c, unless it is for the owner.
func (t *Tunnel) capsule(c wire.Capsule) (handled bool) {
	now := t.lock()
	defer t.unlock(now)
	t.heard(now)
	switch c := c.(type) {
	case wire.RetxLimit:
		t.setLimit(now, c)
	case wire.RegisterTimestamp:
		t.register(now, c)
	case wire.AckTimestamp:
		t.acknowledged(c)
	case wire.CloseTimestamp:
		t.closeContext(c.Context)
	case *wire.Skipped:
		if c.Oversized() {
			t.cfg.Drops.Add(drop.TooBig, 1)
		}
	default:
		return false
	}
	return true
}
