// Package wire encodes and parses what the two ends of a tunnel say to each
// other: capsules, datagram payloads, header fields and URI templates. It keeps
// no protocol state. docs/protocol.md shows each format byte by byte.
package wire

import (
	"errors"
	"fmt"

	"github.com/quic-go/quic-go/quicvarint"
)

// ErrMalformed is wrapped by every error about bytes that a peer sent.
var ErrMalformed = errors.New("malformed")

var (
	errTruncated = errors.New("it ends inside a field")
	errSpare     = errors.New("bytes follow its last field")
)

func malformed(what string, cause error) error {
	return fmt.Errorf("%w %s: %w", ErrMalformed, what, cause)
}

// A cursor reads fields from a buffer. Its first error sticks and empties it,
// so a parser checks once, at the end, and loops over it always stop.
type cursor struct {
	rest []byte
	err  error
}

func (c *cursor) fail(err error) {
	if c.err == nil {
		c.err = err
	}
	c.rest = nil
}

func (c *cursor) more() bool { return len(c.rest) > 0 }

// end reports the first error, counting unread bytes as one.
func (c *cursor) end() error {
	if c.more() {
		c.fail(errSpare)
	}
	return c.err
}

func (c *cursor) bytes(n uint64) []byte {
	if n > uint64(len(c.rest)) {
		c.fail(errTruncated)
		return nil
	}
	b := c.rest[:n:n]
	c.rest = c.rest[n:]
	return b
}

// uint reads a big-endian integer of size bytes.
func (c *cursor) uint(size uint64) (v uint64) {
	for _, b := range c.bytes(size) {
		v = v<<8 | uint64(b)
	}
	return v
}

func (c *cursor) varint() uint64 {
	v, n, err := quicvarint.Parse(c.rest)
	if err != nil {
		c.fail(errTruncated)
		return 0
	}
	c.rest = c.rest[n:]
	return v
}

// count reads how many items follow. Each takes at least a byte, so a larger
// number is refused before anything loops over it.
func (c *cursor) count() int {
	n := c.varint()
	if n > uint64(len(c.rest)) {
		c.fail(errTruncated)
		return 0
	}
	return int(n)
}

func appendVarints(dst []byte, values ...uint64) []byte {
	for _, v := range values {
		dst = quicvarint.Append(dst, v)
	}
	return dst
}
