package wire

import (
	"bytes"
	"fmt"
)

// Capsule types. The TIMESTAMP draft assigns none, so those three are our own.
const (
	typeDatagram           = 0x00
	typeAddressAssign      = 0x01
	typeAddressRequest     = 0x02
	typeRouteAdvertisement = 0x03
	typeRetxLimitOne       = 0xba
	typeRetxLimitAll       = 0xbb
	typeDNSAssign          = 0x1ace79ec
	typePREF64             = 0x274c0fbc
	typeRegisterTimestamp  = 0x2a7d5101
	typeAckTimestamp       = 0x2a7d5102
	typeCloseTimestamp     = 0x2a7d5103
)

// Bounds on one capsule. A longer DATAGRAM capsule is skipped; any other is malformed.
const (
	maxDatagram  = 65535 + 64 // bytes: the largest IP packet, under every header of ours
	maxAddresses = 256
	MaxRoutes    = 8192

	maxDNSAssign = 32 << 10 // bytes
	maxPREF64    = 256
	maxVarintLen = 8
)

// A Capsule is one message on the request stream (RFC 9297 §3.2). All are
// values, except *Datagram and *Skipped, which a reader reuses.
type Capsule interface {
	capsuleType() uint64
	appendValue(dst []byte) []byte
}

// A format says how to read the capsules of one type.
type format struct {
	name   string
	maxLen uint64
	parse  func(*cursor) Capsule
}

var formats = map[uint64]format{
	typeAddressAssign:      {"ADDRESS_ASSIGN", maxAddresses * maxAddressLen, parseAddressAssign},
	typeAddressRequest:     {"ADDRESS_REQUEST", maxAddresses * maxAddressLen, parseAddressRequest},
	typeRouteAdvertisement: {"ROUTE_ADVERTISEMENT", MaxRoutes * maxRouteLen, parseRouteAdvertisement},
	typeDNSAssign:          {"DNS_ASSIGN", maxDNSAssign, parseDNSAssign},
	typePREF64:             {"PREF64", maxPREF64 * pref64Len, parsePREF64},
	typeRetxLimitOne:       {"SET_H3_DGRAM_RETX_LIMIT", 2 * maxVarintLen, parseRetxLimitOne},
	typeRetxLimitAll:       {"SET_H3_DGRAM_RETX_LIMIT", maxVarintLen, parseRetxLimitAll},
	typeRegisterTimestamp:  {"REGISTER_TIMESTAMP_CONTEXT", 2*maxVarintLen + 1, parseRegisterTimestamp},
	typeAckTimestamp:       {"ACK_TIMESTAMP_CONTEXT", 2 * maxVarintLen, parseAckTimestamp},
	typeCloseTimestamp:     {"CLOSE_TIMESTAMP_CONTEXT", maxVarintLen, parseCloseTimestamp},
}

// AppendCapsule appends c with its type and length. It does not check c: see [Validate].
func AppendCapsule(dst []byte, c Capsule) []byte {
	if d, ok := c.(*Datagram); ok {
		return d.appendValue(AppendDatagramHeader(dst, len(d.Payload)))
	}
	value := c.appendValue(nil)
	return append(appendVarints(dst, c.capsuleType(), uint64(len(value))), value...)
}

// AppendDatagramHeader appends what precedes the payload of a DATAGRAM capsule.
func AppendDatagramHeader(dst []byte, payloadLen int) []byte {
	return appendVarints(dst, typeDatagram, uint64(payloadLen))
}

// Validate reports why a peer would refuse c, if it would.
func Validate(c Capsule) error {
	_, err := NewCapsuleReader(bytes.NewReader(AppendCapsule(nil, c))).Next()
	return err
}

// Datagram is an HTTP Datagram sent on the stream (RFC 9297 §3.5).
type Datagram struct {
	Payload []byte // context ID, then that context's data
}

func (*Datagram) capsuleType() uint64             { return typeDatagram }
func (d *Datagram) appendValue(dst []byte) []byte { return append(dst, d.Payload...) }

// Skipped stands for a capsule that a reader discarded. It encodes as Length zeros.
type Skipped struct{ Type, Length uint64 }

// Oversized reports whether it was a DATAGRAM capsule, and so a lost packet.
func (s *Skipped) Oversized() bool { return s.Type == typeDatagram }

func (s *Skipped) capsuleType() uint64           { return s.Type }
func (s *Skipped) appendValue(dst []byte) []byte { return append(dst, make([]byte, s.Length)...) }

// RetxLimit is SET_H3_DGRAM_RETX_LIMIT (retransmission draft §4).
type RetxLimit struct {
	AllContexts bool // the form with no Context
	Context     uint64
	Limit       uint64
}

func (r RetxLimit) capsuleType() uint64 {
	if r.AllContexts {
		return typeRetxLimitAll
	}
	return typeRetxLimitOne
}

func (r RetxLimit) appendValue(dst []byte) []byte {
	if r.AllContexts {
		return appendVarints(dst, r.Limit)
	}
	return appendVarints(dst, r.Context, r.Limit)
}

func parseRetxLimitOne(c *cursor) Capsule { return RetxLimit{Context: c.varint(), Limit: c.varint()} }
func parseRetxLimitAll(c *cursor) Capsule { return RetxLimit{AllContexts: true, Limit: c.varint()} }

// RegisterTimestamp is REGISTER_TIMESTAMP_CONTEXT (PING and TIMESTAMP draft §3.1).
// Whether its contexts are acceptable is for the receiver to say, in an [AckTimestamp].
type RegisterTimestamp struct {
	Context, Inner uint64
	Short          bool // the 4-byte NTP format
}

func (RegisterTimestamp) capsuleType() uint64 { return typeRegisterTimestamp }

func (r RegisterTimestamp) appendValue(dst []byte) []byte {
	dst = appendVarints(dst, r.Context, r.Inner)
	if r.Short {
		return append(dst, 1)
	}
	return append(dst, 0)
}

func parseRegisterTimestamp(c *cursor) Capsule {
	context, inner, short := c.varint(), c.varint(), c.uint(1)
	if short > 1 {
		c.fail(fmt.Errorf("its Short Format is %d, not 0 or 1", short))
	}
	return RegisterTimestamp{Context: context, Inner: inner, Short: short == 1}
}

// AckTimestamp is ACK_TIMESTAMP_CONTEXT. Any ErrorCode but 0 is a refusal.
type AckTimestamp struct{ Context, ErrorCode uint64 }

func (AckTimestamp) capsuleType() uint64 { return typeAckTimestamp }

func (a AckTimestamp) appendValue(dst []byte) []byte {
	return appendVarints(dst, a.Context, a.ErrorCode)
}

func parseAckTimestamp(c *cursor) Capsule {
	return AckTimestamp{Context: c.varint(), ErrorCode: c.varint()}
}

// CloseTimestamp is CLOSE_TIMESTAMP_CONTEXT.
type CloseTimestamp struct{ Context uint64 }

func (CloseTimestamp) capsuleType() uint64             { return typeCloseTimestamp }
func (t CloseTimestamp) appendValue(dst []byte) []byte { return appendVarints(dst, t.Context) }

func parseCloseTimestamp(c *cursor) Capsule { return CloseTimestamp{Context: c.varint()} }
