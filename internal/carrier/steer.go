package carrier

import (
	"crypto/cipher"
	"reflect"
	"sync/atomic"

	"github.com/quic-go/quic-go"
)

// This file is the only place that reaches into a dependency. quic-go has no
// way to replace its congestion window, which RFC 9484, section 10 lets a
// tunnel do; its packet size only ever grows; and it copies each datagram. The
// fields below are found by name and checked by type. If one is missing, it is
// not written, and quic-go keeps its own Reno and MTU search, or its copies.

// controls points into one connection. Only that connection's goroutine, which
// also runs the tracer, may use it. A migration makes it stale.
type controls struct {
	window      *int64         // the sender's congestion window, in bytes
	packetSize  *int64         // the size up to which packets are filled
	lastProbe   *int64         // zero stops quic-go's own MTU search
	maxDatagram *atomic.Uint32 // what SendDatagram accepts

	// The ring of DATAGRAM frames that wait to be packed, if it was found.
	frames     *[]*datagramFrame
	firstFrame *int
	// What decrypts packets under the current key, if it was found.
	opener *cipher.AEAD
}

// datagramFrame is laid out as quic-go's DatagramFrame is.
type datagramFrame struct {
	DataLenPresent bool
	Data           []byte
}

// lend makes b the payload of the frame queued last. That spares the allocation
// and the copy in SendDatagram, which cost as much as encrypting the packet.
func (c *controls) lend(b []byte) {
	ring := (*c.frames)[:cap(*c.frames)]
	ring[(*c.firstFrame+len(*c.frames)-1)%len(ring)].Data = b
}

func findControls(c *quic.Conn) (controls, bool) {
	conn := reflect.ValueOf(c)
	found := controls{
		window:      pointerTo[int64](field(conn, "sentPacketHandler", "congestion", "congestionWindow")),
		packetSize:  pointerTo[int64](field(conn, "mtuDiscoverer", "min")),
		lastProbe:   pointerTo[int64](field(conn, "mtuDiscoverer", "lastProbeTime")),
		maxDatagram: pointerTo[atomic.Uint32](field(conn, "maxPayloadSizeEstimate")),
		opener:      pointerTo[cipher.AEAD](field(conn, "cryptoStreamHandler", "aead", "rcvAEAD")),
	}
	queue := field(conn, "datagramQueue", "sendQueue")
	found.firstFrame = pointerTo[int](field(queue, "headPos"))
	if ring := field(queue, "ring"); found.firstFrame != nil && ring.Kind() == reflect.Slice &&
		ring.Type().Elem().ConvertibleTo(reflect.TypeFor[*datagramFrame]()) {
		found.frames = (*[]*datagramFrame)(ring.Addr().UnsafePointer())
	}
	return found, found.window != nil && found.packetSize != nil && found.lastProbe != nil && found.maxDatagram != nil
}

// field follows a path of field names through pointers and interfaces.
func field(v reflect.Value, path ...string) reflect.Value {
	for _, name := range path {
		for v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface {
			v = v.Elem()
		}
		if v.Kind() != reflect.Struct {
			return reflect.Value{}
		}
		v = v.FieldByName(name)
	}
	return v
}

// pointerTo returns v's address if v is a T, or a type defined as one.
func pointerTo[T any](v reflect.Value) *T {
	want := reflect.TypeFor[T]()
	if !v.CanAddr() || v.Kind() != want.Kind() || !v.Type().ConvertibleTo(want) {
		return nil
	}
	return (*T)(v.Addr().UnsafePointer())
}
