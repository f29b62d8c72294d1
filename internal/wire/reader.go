package wire

import (
	"errors"
	"fmt"
	"io"
)

// The buffer starts small, since a tunnel over HTTP/3 reads only a few
// capsules in its life, and doubles whenever one read fills it.
const (
	minBuffer  = 512
	busyBuffer = 64 << 10 // it grows past this only for one large capsule
)

var errCutShort = malformed("capsule", errors.New("the stream ends inside it"))

// A CapsuleReader parses a stream of capsules. It holds no more than the
// bounds of a known type allow, and none of a capsule that it skips.
type CapsuleReader struct {
	// The capsules of an extension that was not negotiated count as unknown.
	IgnoreRetrans, IgnoreTimestamp bool

	src        io.Reader
	err        error // from src, held until the buffered bytes are used
	buf        []byte
	start, end int // buf[start:end] is unread
	datagram   Datagram
	skipped    Skipped
}

// NewCapsuleReader returns a reader of the capsules in src.
func NewCapsuleReader(src io.Reader) *CapsuleReader {
	return &CapsuleReader{src: src, buf: make([]byte, minBuffer)}
}

// Next returns the next capsule. A *Datagram or *Skipped is overwritten by the
// following call. The error is io.EOF only if the stream ends between capsules,
// and after any error the reader is of no more use.
func (r *CapsuleReader) Next() (Capsule, error) {
	typ, length, size := r.header()
	for size == 0 {
		if err := r.fill(r.end - r.start + 1); err != nil {
			if r.start == r.end {
				return nil, err
			}
			return nil, insideCapsule(err)
		}
		typ, length, size = r.header()
	}
	r.start += size

	if typ == typeDatagram && length <= maxDatagram {
		payload, err := r.take(int(length))
		if err != nil {
			return nil, err
		}
		r.datagram.Payload = payload
		return &r.datagram, nil
	}
	f, known := formats[typ]
	if !known || r.ignores(typ) {
		if err := r.discard(length); err != nil {
			return nil, err
		}
		r.skipped = Skipped{Type: typ, Length: length}
		return &r.skipped, nil
	}
	if length > f.maxLen {
		return nil, malformed(f.name+" capsule", fmt.Errorf("%d bytes long, over the limit of %d", length, f.maxLen))
	}
	value, err := r.take(int(length))
	if err != nil {
		return nil, err
	}
	c := cursor{rest: value}
	capsule := f.parse(&c)
	if err := c.end(); err != nil {
		return nil, malformed(f.name+" capsule", err)
	}
	return capsule, nil
}

// Buffered reports whether a whole capsule has already arrived. If so, the
// next call of Next does not block and leaves earlier payload bytes in place,
// so that a caller can gather a batch of packets without copying them.
func (r *CapsuleReader) Buffered() bool {
	_, length, size := r.header()
	return size > 0 && length <= uint64(r.end-r.start-size)
}

// header peeks at the next type and length. size is 0 if they are incomplete.
func (r *CapsuleReader) header() (typ, length uint64, size int) {
	c := cursor{rest: r.buf[r.start:r.end]}
	typ, length = c.varint(), c.varint()
	if c.err != nil {
		return 0, 0, 0
	}
	return typ, length, r.end - r.start - len(c.rest)
}

func (r *CapsuleReader) ignores(typ uint64) bool {
	switch typ {
	case typeRetxLimitOne, typeRetxLimitAll:
		return r.IgnoreRetrans
	case typeRegisterTimestamp, typeAckTimestamp, typeCloseTimestamp:
		return r.IgnoreTimestamp
	}
	return false
}

func (r *CapsuleReader) take(n int) ([]byte, error) {
	if err := r.fill(n); err != nil {
		return nil, insideCapsule(err)
	}
	r.start += n
	return r.buf[r.start-n : r.start : r.start], nil
}

func (r *CapsuleReader) discard(n uint64) error {
	for n > 0 {
		if err := r.fill(1); err != nil {
			return insideCapsule(err)
		}
		step := min(n, uint64(r.end-r.start))
		r.start += int(step)
		n -= step
	}
	return nil
}

// fill reads until n bytes are unread. The buffer grows with the bytes that
// arrive, never with the length that a peer merely announces.
func (r *CapsuleReader) fill(n int) error {
	for r.end-r.start < n {
		if r.err != nil {
			return r.err
		}
		unread, size := r.buf[r.start:r.end], len(r.buf)
		switch wanted := max(n, busyBuffer); {
		case size > wanted:
			size = wanted
		case r.end == size:
			size = min(2*size, wanted)
		}
		if size != len(r.buf) {
			r.buf = make([]byte, size)
		}
		r.start, r.end = 0, copy(r.buf, unread)
		var got int
		got, r.err = r.src.Read(r.buf[r.end:])
		r.end += got
	}
	return nil
}

// insideCapsule turns a clean end of stream into an error (RFC 9297 §3.3).
func insideCapsule(err error) error {
	if errors.Is(err, io.EOF) {
		return errCutShort
	}
	return err
}
