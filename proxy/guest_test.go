package proxy

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// A guest speaks plain RFC 9484 by hand.
type guest struct {
	t        *testing.T
	conn     carrier.Conn
	stream   carrier.Stream
	response *http.Response
	greeting []wire.Capsule // up to the first assignment
	v4, v6   netip.Addr

	capsules chan wire.Capsule
	packets  chan []byte
	ended    chan struct{}
	err      error // of the stream, once it has ended
}

func (g *guest) readStream() {
	defer close(g.ended)
	for reader := wire.NewCapsuleReader(g.stream); ; {
		var c wire.Capsule
		if c, g.err = reader.Next(); g.err != nil {
			return
		}
		if d, ok := c.(*wire.Datagram); !ok {
			g.capsules <- c
		} else if d.Payload[0] == 0 {
			g.packets <- bytes.Clone(d.Payload[1:])
		}
	}
}

func (g *guest) readDatagrams() {
	var news carrier.Batch
	for d := g.stream.Datagrams(); ; {
		select {
		case <-d.Ready():
		case <-g.ended:
			return
		}
		d.Take(&news)
		for _, payload := range news.Received {
			if payload[0] == 0 {
				g.packets <- slices.Clone(payload[1:])
			}
		}
	}
}

func (g *guest) assign(c wire.Capsule) bool {
	assign, ok := c.(wire.AddressAssign)
	for _, a := range assign.Addresses {
		if a.Prefix.Addr().Is4() {
			g.v4 = a.Prefix.Addr()
		} else {
			g.v6 = a.Prefix.Addr()
		}
	}
	return ok
}

func (g *guest) write(b []byte) {
	g.t.Helper()
	_, err := g.stream.Write(b)
	must(g.t, err)
}

func (g *guest) say(c wire.Capsule) { g.t.Helper(); g.write(wire.AppendCapsule(nil, c)) }

func (g *guest) advertise(texts ...string) {
	g.t.Helper()
	g.say(wire.RouteAdvertisement{Routes: wire.Routes(prefixes(texts...), 0)})
	pass(100 * time.Millisecond)
}

func (g *guest) send(pkt []byte) {
	g.t.Helper()
	if d := g.stream.Datagrams(); d != nil {
		d.Send(slices.Concat(d.Prefix(), []byte{0}, pkt))
	} else {
		g.say(&wire.Datagram{Payload: append([]byte{0}, pkt...)})
	}
}

func (g *guest) gets(want []byte) {
	g.t.Helper()
	if got := receive(g.t, "a packet at the client", g.packets); !bytes.Equal(got, want) {
		g.t.Fatalf("the client got %x, want %x", got, want)
	}
}

// bounces sends a packet, and expects an ICMP error of this type and code about it.
func (g *guest) bounces(pkt []byte, kind, code byte) {
	g.t.Helper()
	g.send(pkt)
	requireICMP(g.t, receive(g.t, "an ICMP error", g.packets), pkt, kind, code)
}

func requireICMP(t *testing.T, got, about []byte, kind, code byte) {
	t.Helper()
	var info, quoted packet.Info
	if packet.Parse(got, &info) != nil || !packet.Quoted(got, &info, &quoted) ||
		got[info.Offset] != kind || got[info.Offset+1] != code || !bytes.HasPrefix(about, got[info.Offset+8:]) {
		t.Fatalf("got %x, want ICMP type %d code %d about %x", got, kind, code, about)
	}
}

// hears expects the next capsules, as describe puts them.
func (g *guest) hears(want ...string) {
	g.t.Helper()
	for _, want := range want {
		if got := describe(receive(g.t, want, g.capsules)); got != want {
			g.t.Fatalf("the client heard %q, want %q", got, want)
		}
	}
}

// greeted expects what came before the assignment.
func (g *guest) greeted(want ...string) {
	g.t.Helper()
	var got []string
	for _, c := range g.greeting[:len(g.greeting)-1] {
		got = append(got, describe(c))
	}
	if !slices.Equal(got, want) {
		g.t.Fatalf("the client was greeted with %q, want %q", got, want)
	}
}

func (g *guest) open() bool {
	select {
	case <-g.ended:
		return false
	default:
		return true
	}
}

func describe(c wire.Capsule) string {
	var words []string
	switch c := c.(type) {
	case wire.RouteAdvertisement:
		words = []string{"routes"}
		for _, r := range c.Routes {
			for _, p := range r.Prefixes() {
				words = append(words, strings.TrimSuffix(fmt.Sprint(p, "#", r.IPProtocol), "#0"))
			}
		}
	case wire.AddressAssign:
		words = []string{"assign"}
		for _, a := range c.Addresses {
			words = append(words, fmt.Sprint(a.RequestID, "=", a.Prefix))
		}
	case wire.DNSAssign:
		words = []string{"dns"}
		for _, config := range c.Configs {
			for _, ns := range config.Nameservers {
				words = append(words, fmt.Sprint(ns.ServicePriority, wire.PlainDNS(ns)))
			}
			words = append(words, fmt.Sprintf("for %q search %q", config.InternalDomains, config.SearchDomains))
		}
	case wire.PREF64:
		words = []string{"pref64", fmt.Sprint(c.Prefixes)}
	}
	return strings.Join(words, " ")
}

// ip builds a packet that may not be fragmented.
func ip(src, dst netip.Addr, protocol, hops byte, payload []byte) []byte {
	if src.Is6() {
		header := append(binary.BigEndian.AppendUint16([]byte{0x60, 0, 0, 0}, uint16(len(payload))), protocol, hops)
		return slices.Concat(header, src.AsSlice(), dst.AsSlice(), payload)
	}
	header := append(binary.BigEndian.AppendUint16([]byte{0x45, 0}, uint16(20+len(payload))), 0, 0, 0x40, 0, hops, protocol, 0, 0)
	header = slices.Concat(header, src.AsSlice(), dst.AsSlice())
	binary.BigEndian.PutUint16(header[10:], ^packet.Checksum(header, 0))
	return append(header, payload...)
}

var udpHeader = []byte{0x30, 0x39, 0, 7, 0, 8, 0, 0}

func udp(src, dst netip.Addr) []byte { return ip(src, dst, packet.ProtoUDP, 64, udpHeader) }
func tcp(src, dst netip.Addr) []byte { return ip(src, dst, packet.ProtoTCP, 64, make([]byte, 20)) }

// unreachable is a router's error about a packet.
func unreachable(router, to netip.Addr, about []byte) []byte {
	return ip(router, to, packet.ProtoICMP, 64, append([]byte{3, 1, 0, 0, 0, 0, 0, 0}, about...))
}
