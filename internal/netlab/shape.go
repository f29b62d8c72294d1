// Package netlab emulates network links for tests, benchmarks and the demo.
//
// A [Link] decides what happens to each packet, and when. It is seeded, and can
// be changed while it runs. A [Network] joins in-memory sockets through links,
// in real time or under testing/synctest; package nslab puts one between the
// network stacks of two Linux namespaces.
//
// In each direction a packet meets, in order:
//
//	outage, filter, MTU -> random loss -> policer or queue -> delay, jitter -> batching
package netlab

import "time"

// Mbit is one megabit per second, in the unit of [Shape.Rate].
const Mbit = 1e6

const defaultQueue = 50 * time.Millisecond

// Shape describes one direction of a link. The zero value is a perfect wire.
// Sizes and rates count whole IP packets.
type Shape struct {
	Delay  time.Duration // one way
	Jitter time.Duration // extra delay, uniform up to this; packets are never reordered

	Loss  float64 // fraction of packets lost at random
	Burst int     // losses come in runs of this many packets, at the same overall fraction

	Rate    float64       // bits per second; 0 is unlimited
	Queue   time.Duration // length of the tail-drop queue at Rate; 0 means 50 ms
	Policer int           // if set, a token bucket of this many bytes enforces Rate, with no queue

	MTU   int           // larger packets vanish with no ICMP error; 0 is unlimited
	Batch time.Duration // deliver only at multiples of this, as Wi-Fi aggregation does

	Outage  bool // drop everything
	DropUDP bool // drop UDP, as some firewalls do
}

// Config describes a link.
type Config struct {
	Up, Down Shape
	Seed     uint64
}

// Symmetric returns a link with the same shape in both directions.
func Symmetric(s Shape) Config { return Config{Up: s, Down: s} }

// Direction is one way across a link.
type Direction uint8

// The two directions.
const (
	Up   Direction = iota // from the client
	Down                  // to the client
)

// Stats counts the packets of one direction. Each one offered is delivered,
// still on its way, or counted under one cause.
type Stats struct {
	Offered        uint64
	Delivered      uint64
	DeliveredBytes uint64

	Lost       uint64 // by Shape.Loss
	QueueDrops uint64
	Policed    uint64
	TooBig     uint64
	Outage     uint64
	Blocked    uint64 // by Shape.DropUDP or the link's filter

	QueueDelay time.Duration // how long a packet offered now would wait at the bottleneck
}
