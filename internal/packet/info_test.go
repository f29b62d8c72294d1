package packet

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
)

func TestParse(t *testing.T) {
	v4 := func(change func(*Info)) Info {
		info := Info{Src: src4, Dst: dst4, SrcPort: 1000, DstPort: 2000, Protocol: ProtoUDP, Offset: 20}
		change(&info)
		return info
	}
	v6 := func(offset int, change func(*Info)) Info {
		return v4(func(i *Info) { i.Src, i.Dst, i.DontFragment, i.Offset = src6, dst6, true, offset; change(i) })
	}
	same := func(*Info) {}
	first := func(i *Info) { i.Fragment = true }
	later := func(i *Info) { i.Fragment, i.LaterFragment, i.SrcPort, i.DstPort = true, true, 0, 0 }
	fragment6 := func(word byte) []byte {
		return ip(src6, dst6, protoFragment, append([]byte{ProtoUDP, 0, 0, word, 0, 0, 0, 1}, udp(0)...))
	}
	chain := slices.Concat( // of 16, 8 and 12 bytes: AH counts in words of four
		[]byte{protoRouting, 1}, make([]byte, 14), []byte{protoAuth, 0}, make([]byte, 6), []byte{ProtoUDP, 1}, make([]byte, 10), udp(0))

	var info Info // reused, so that a field left over from the last case shows
	for _, c := range []struct {
		name string
		pkt  []byte
		want Info
	}{
		{"IPv4 first fragment", withFlags(ip(src4, dst4, ProtoUDP, udp(0)), 0x2000), v4(first)},
		{"IPv4", ip(src4, dst4, ProtoUDP, udp(3)), v4(same)},
		{"IPv4 with options", ip(src4, dst4, ProtoUDP, udp(3), 1, 1, 1, 0), v4(func(i *Info) { i.Offset = 24 })},
		{"IPv4 with DF", withFlags(ip(src4, dst4, ProtoUDP, udp(0)), 0x4000), v4(func(i *Info) { i.DontFragment = true })},
		{"no ports", ip(src4, dst4, 47, udp(0)), v4(func(i *Info) { i.Protocol, i.SrcPort, i.DstPort = 47, 0, 0 })},
		{"IPv4 later fragment", withFlags(ip(src4, dst4, ProtoUDP, udp(0)), 1), v4(later)},
		{"IPv6", ip(src6, dst6, ProtoUDP, udp(3)), v6(40, same)},
		{"extension headers (RFC 9484 §4.8)", ip(src6, dst6, protoHopByHop, chain), v6(76, same)},
		{"IPv6 first fragment", fragment6(1), v6(48, first)},
		{"IPv6 later fragment", fragment6(8), v6(48, later)},
		{"IPv6 atomic fragment", fragment6(0), v6(48, same)},
	} {
		if err := Parse(c.pkt, &info); err != nil || info != c.want {
			t.Errorf("%s: got %+v, %v; want %+v", c.name, info, err, c.want)
		}
	}
}

func TestParseRefuses(t *testing.T) {
	good4, good6 := ip(src4, dst4, ProtoUDP, udp(4)), ip(src6, dst6, ProtoUDP, udp(4))
	for name, c := range map[string]struct {
		pkt  []byte
		want error
	}{
		"empty":                 {nil, errTruncated},
		"version 5":             {append([]byte{0x55}, good4[1:]...), errVersion},
		"header of 16 bytes":    {append([]byte{0x44}, good4[1:]...), errTruncated},
		"header past the end":   {append([]byte{0x4f}, good4[1:]...), errTruncated},
		"IPv4 cut short":        {good4[:30], errLength},
		"IPv4 with a tail":      {append(good4, 0), errLength},
		"IPv6 header cut short": {good6[:39], errTruncated},
		"IPv6 with a tail":      {append(good6, 0), errLength},
		"long extension header": {ip(src6, dst6, protoDestOptions, []byte{ProtoUDP, 1, 0, 0, 0, 0, 0, 0}), errTruncated},
		"mapped destination":    {ip(src6, netip.MustParseAddr("::ffff:192.0.2.1"), ProtoUDP, udp(0)), errMapped},
	} {
		if err := Parse(c.pkt, new(Info)); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestFlowHash(t *testing.T) {
	info := parsed(t, ip(src4, dst4, ProtoUDP, udp(0)))
	var buckets [16]int
	for port := range uint16(1600) {
		info.SrcPort = port
		buckets[info.FlowHash(1)%16]++
	}
	if slices.Min(buckets[:]) < 60 || slices.Max(buckets[:]) > 140 {
		t.Errorf("consecutive ports spread as %v", buckets)
	}
	if info.FlowHash(1) == info.FlowHash(2) {
		t.Error("the seed has no effect")
	}
	first, later := parsed(t, withFlags(ip(src4, dst4, ProtoUDP, udp(0)), 0x2000)), parsed(t, withFlags(ip(src4, dst4, ProtoUDP, udp(0)), 1))
	if first.FlowHash(1) != later.FlowHash(1) {
		t.Error("the fragments of one packet are in different flows")
	}
}

func TestHotPathDoesNotAllocate(t *testing.T) {
	pkt := tcp(src6, dst6, TCPSyn, 2, 4, 5, 180)
	var info Info
	if n := testing.AllocsPerRun(10, func() {
		_ = Parse(pkt, &info)
		info.FlowHash(1)
		TCP(pkt, &info)
		ClampMSS(pkt, &info, 1280)
		DecrementTTL(pkt)
	}); n != 0 {
		t.Errorf("%v allocations for each packet", n)
	}
}

func FuzzChecksum(f *testing.F) {
	f.Add([]byte{0, 1, 0xf2, 3, 0xf4, 0xf5, 0xf6, 0xf7, 9}, uint32(0x1ffff))
	f.Fuzz(func(t *testing.T, b []byte, initial uint32) {
		if got, want := Checksum(b, initial), plainSum(be.AppendUint32(nil, initial), b); got != want {
			t.Fatalf("got %#x, want %#x", got, want)
		}
	})
}
