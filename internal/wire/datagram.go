package wire

import (
	"encoding/binary"

	"github.com/quic-go/quic-go/quicvarint"
)

// A peer can cause these once per packet, so they are made only once.
var (
	errShortPing     = malformed("PING datagram", errTruncated)
	errShortNumbered = malformed("numbered datagram", errTruncated)
)

// AppendPing appends what follows a PING datagram's context ID, with padding
// zeros as its opaque data (PING and TIMESTAMP draft §2.2).
func AppendPing(dst []byte, seq uint64, padding int) []byte {
	dst = quicvarint.Append(dst, seq)
	for range padding {
		dst = append(dst, 0)
	}
	return dst
}

// ParsePing reads what follows a PING datagram's context ID.
func ParsePing(b []byte) (seq uint64, opaque []byte, err error) {
	c := cursor{rest: b}
	if seq = c.varint(); c.err != nil {
		return 0, nil, errShortPing
	}
	return seq, c.rest, nil
}

const (
	// NumberedLen is the size of an encoded [Numbered].
	NumberedLen = 6
	// MaxDistance is the largest Numbered.Distance.
	MaxDistance = resentBit - 1

	resentBit = 1 << 15
)

// Numbered precedes the IP packet in the data context of Tunnelctl-Feedback.
type Numbered struct {
	Seq      uint32 // the low bits of a counter from 0
	Distance uint16 // back to the same flow's previous packet; 0 for none
	Resent   bool
}

// Put writes n to the first [NumberedLen] bytes of b.
func (n Numbered) Put(b []byte) {
	binary.BigEndian.PutUint32(b, n.Seq)
	binary.BigEndian.PutUint16(b[4:], n.Distance&MaxDistance)
	if n.Resent {
		markResent(b)
	}
}

// markResent sets Resent in an encoded [Numbered].
func markResent(header []byte) { header[4] |= resentBit >> 8 }

// ParseNumbered splits a numbered payload into its header and IP packet.
func ParseNumbered(b []byte) (n Numbered, packet []byte, err error) {
	if len(b) < NumberedLen {
		return Numbered{}, nil, errShortNumbered
	}
	word := binary.BigEndian.Uint16(b[4:])
	n = Numbered{Seq: binary.BigEndian.Uint32(b), Distance: word & MaxDistance, Resent: word&resentBit != 0}
	return n, b[NumberedLen:], nil
}
