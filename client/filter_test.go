package client

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/wire"
	"github.com/tunnelctl/tunnelctl/tun"
)

// transportPacket returns a packet with an empty header of the given protocol.
// In IPv6 that follows a destination options header.
func transportPacket(from, to netip.Addr, protocol uint8) []byte {
	body := make([]byte, 20)
	body[12] = 5 << 4
	if from.Is4() {
		return slices.Concat([]byte{0x45, 0, 0, 40, 0, 0, 0, 0, 64, protocol, 0, 0}, from.AsSlice(), to.AsSlice(), body)
	}
	header := binary.BigEndian.AppendUint16([]byte{0x60, 0, 0, 0}, uint16(8+len(body)))
	return slices.Concat(header, []byte{60, 64}, from.AsSlice(), to.AsSlice(), []byte{protocol, 0, 1, 4, 0, 0, 0, 0}, body)
}

func udpPacket(from, to netip.Addr) []byte { return transportPacket(from, to, packet.ProtoUDP) }

// errorAbout returns the ICMP error of the router at from.
func errorAbout(pkt []byte, from netip.Addr) []byte {
	return packet.AppendTimeExceeded(nil, pkt, &bufferOf(pkt).Info, from)
}

func filterOf(f facts) *filter { return newFilter(f, layOut(f)) }

func TestFilter(t *testing.T) {
	everything := advertise("0.0.0.0/0", "::/0")
	full := filterOf(factsOf(t, Settings{Exclude: prefixes("203.0.113.0/24")}, everything))
	narrowed := filterOf(factsOf(t, Settings{Include: prefixes("198.51.100.0/24", "10.0.0.0/8")}, advertise("128.0.0.0/1")))
	onlyUDP := filterOf(factsOf(t, Settings{}, wire.RouteAdvertisement{Routes: wire.Routes([]netip.Prefix{single(origin4), single(origin6)}, packet.ProtoUDP)}))
	multicast := filterOf(factsOf(t, Settings{}, advertise("239.0.0.0/8")))
	inProcess := factsOf(t, Settings{}, everything)
	inProcess.userspace = true
	lan, router := addr("192.168.1.5"), addr("203.0.113.1")

	for _, c := range []struct {
		name     string
		filter   *filter
		near     netip.Addr
		far      netip.Addr
		protocol uint8
		out, in  drop.Reason
	}{
		{"plain", full, inner4, origin4, packet.ProtoTCP, drop.None, drop.None},
		{"a host on the LAN", full, lan, origin4, packet.ProtoTCP, drop.Source, drop.NoRoute},
		{"excluded", full, inner4, router, packet.ProtoTCP, drop.NoRoute, drop.Source},
		{"loopback", full, inner4, addr("127.0.0.1"), packet.ProtoTCP, drop.NoRoute, drop.Source},
		{"loopback beyond a userspace tunnel", filterOf(inProcess), inner4, addr("127.0.0.1"), packet.ProtoTCP, drop.None, drop.None},
		{"link-local", full, inner6, addr("fe80::1"), packet.ProtoUDP, drop.NoRoute, drop.Source},
		{"multicast", full, inner4, addr("224.0.0.251"), packet.ProtoUDP, drop.NoRoute, drop.Source},
		{"multicast with its own route", multicast, inner4, addr("239.1.1.1"), packet.ProtoUDP, drop.None, drop.None},
		{"this host's own address", full, inner4, inner4, packet.ProtoUDP, drop.None, drop.Source},
		{"included", narrowed, inner4, origin4, packet.ProtoTCP, drop.None, drop.None},
		{"advertised but not included", narrowed, inner4, lan, packet.ProtoTCP, drop.NoRoute, drop.Source},
		{"included but not advertised", narrowed, inner4, addr("10.0.0.1"), packet.ProtoTCP, drop.NoRoute, drop.Source},
		// RFC 9484, sections 4.7.3 and 4.8.
		{"the route's protocol", onlyUDP, inner4, origin4, packet.ProtoUDP, drop.None, drop.None},
		{"another protocol", onlyUDP, inner4, origin4, packet.ProtoTCP, drop.NoRoute, drop.Source},
		{"ICMP on any route", onlyUDP, inner4, origin4, packet.ProtoICMP, drop.None, drop.None},
		{"the route's protocol past an extension header", onlyUDP, inner6, origin6, packet.ProtoUDP, drop.None, drop.None},
		{"another protocol past an extension header", onlyUDP, inner6, origin6, packet.ProtoTCP, drop.NoRoute, drop.Source},
	} {
		out, in := bufferOf(transportPacket(c.near, c.far, c.protocol)), bufferOf(transportPacket(c.far, c.near, c.protocol))
		if got := c.filter.outbound(out.Bytes(), &out.Info); got != c.out {
			t.Errorf("%s, outbound: %v, want %v", c.name, got, c.out)
		}
		if got := c.filter.inbound(in.Bytes(), &in.Info); got != c.in {
			t.Errorf("%s, inbound: %v, want %v", c.name, got, c.in)
		}
	}

	// RFC 9484, sections 7.2 and 7.2.1.
	for _, c := range []struct {
		name string
		pkt  []byte
		want drop.Reason
	}{
		{"an error from outside the routes", errorAbout(udpPacket(inner4, origin4), router), drop.None},
		{"an error about a flow outside the tunnel", errorAbout(udpPacket(inner4, lan), router), drop.Source},
		{"the proxy's MTU test", bigPing(addr("fe80::1"), allNodes, minIPv6MTU), drop.None},
		{"other link-local multicast", udpPacket(addr("fe80::1"), allNodes), drop.NoRoute},
	} {
		if b := bufferOf(c.pkt); onlyUDP.inbound(b.Bytes(), &b.Info) != c.want {
			t.Errorf("%s: %v, want %v", c.name, onlyUDP.inbound(b.Bytes(), &b.Info), c.want)
		}
	}
	reply := bufferOf(packet.AppendEcho(nil, addr("fe80::2"), addr("fe80::1"), 1, 1, true, nil))
	if got := onlyUDP.outbound(reply.Bytes(), &reply.Info); got != drop.None {
		t.Errorf("the answer to the MTU test: %v", got)
	}
}

func TestAnAssignedPrefixOpensNoWayToTheLAN(t *testing.T) {
	for _, ownDevice := range []bool{false, true} {
		inLab(t, func(t *testing.T, l *lab) {
			wide := wire.AddressAssign{Addresses: []wire.Address{{Prefix: prefixes("192.168.0.0/16")[0]}}}
			p := l.serve(script{opening: []wire.Capsule{wide, advertise("0.0.0.0/0")}})
			if ownDevice {
				l.config.Device = sinkDevice{}
			}
			must(t, l.begin())
			if !l.ping(addr("192.168.0.1"), origin4) {
				t.Error("the device's address does not work")
			}
			p.inject(udpPacket(origin4, addr("192.168.1.5")))
			if passed := l.machine.current().next() != nil; passed != ownDevice {
				t.Errorf("with a device of the caller's = %t, the rest of the prefix passes = %t", ownDevice, passed)
			}
		})
	}
}

type sinkDevice struct{ tun.Device }

func (sinkDevice) Write([][]byte) error { return nil }

// crossing returns a function that takes one packet each way through a port's own work.
func crossing(t testing.TB) func() {
	p := newPort(bareHost{}, new(drop.Counters))
	p.device.Store(&device{Device: sinkDevice{}})
	p.filter.Store(filterOf(factsOf(t, Settings{}, advertise("0.0.0.0/0", "::/0"))))
	out, in := bufferOf(udpPacket(inner4, origin4)), bufferOf(udpPacket(origin4, inner4))
	batch := [][]byte{in.Bytes()}
	return func() {
		if p.filter.Load().outbound(out.Bytes(), &out.Info) != drop.None || p.admit(batch[0], &in.Info) != drop.None || p.write(batch) != nil {
			t.Fatal("a packet was refused")
		}
	}
}

func TestPacketPathAllocatesNothing(t *testing.T) {
	if n := testing.AllocsPerRun(100, crossing(t)); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkPortBothWays(b *testing.B) {
	cross := crossing(b)
	b.ReportAllocs()
	for b.Loop() {
		cross()
	}
}
