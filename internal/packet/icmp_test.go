package packet

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/drop"
)

func TestErrors(t *testing.T) {
	unreachable := func(why drop.Reason) func([]byte, *Info) []byte {
		return func(p []byte, i *Info) []byte { return AppendUnreachable(nil, p, i, why) }
	}
	for name, c := range map[string]struct {
		build func([]byte, *Info) []byte
		want  [2]string // type, code and the last word, for each family
	}{
		"too big":       {func(p []byte, i *Info) []byte { return AppendTooBig(nil, p, i, 0x0514) }, [2]string{"\x03\x04\x00\x00\x05\x14", "\x02\x00\x00\x00\x05\x14"}},
		"no route":      {unreachable(drop.NoRoute), [2]string{"\x03\x00", "\x01\x00"}},
		"prohibited":    {unreachable(drop.Prohibited), [2]string{"\x03\x0d", "\x01\x01"}},
		"bad source":    {unreachable(drop.Source), [2]string{"\x03\x0d", "\x01\x05"}},
		"closed port":   {func(p []byte, i *Info) []byte { return AppendPortUnreachable(nil, p, i) }, [2]string{"\x03\x03", "\x01\x04"}},
		"time exceeded": {func(p []byte, i *Info) []byte { return AppendTimeExceeded(nil, p, i, i.Dst) }, [2]string{"\x0b\x00", "\x03\x00"}},
	} {
		for family, a := range families {
			pkt := ip(a[0], a[1], ProtoUDP, udp(1400))
			reply := c.build(pkt, parsed(t, pkt))
			checkSums(t, reply)
			info := parsed(t, reply)
			message := reply[info.Offset:]
			if got := string(message[:2]) + string(message[4:8]); got != (c.want[family] + "\x00\x00\x00\x00")[:6] {
				t.Errorf("%s to %v: header %q", name, a[0], got)
			}
			// RFC 1812 §4.3.2.3, RFC 4443 §2.4 (c).
			if info.Src != a[1] || info.Dst != a[0] || len(reply) != [2]int{576, 1280}[family] || !bytes.HasPrefix(pkt, message[8:]) {
				t.Errorf("%s: %d bytes from %v to %v", name, len(reply), info.Src, info.Dst)
			}
			var inner Info
			if !Quoted(reply, info, &inner) || inner != *parsed(t, pkt) {
				t.Errorf("%s: the quote reads as %+v", name, inner)
			}
		}
	}
}

// RFC 1122 §3.2.2, RFC 4443 §2.4 (e).
func TestNoErrorIsSentAbout(t *testing.T) {
	addr := netip.MustParseAddr
	for name, pkt := range map[string][]byte{
		"an ICMP error":       ip(src4, dst4, ProtoICMP, []byte{11, 0, 0, 0, 0, 0, 0, 0}),
		"an ICMPv6 error":     ip(src6, dst6, ProtoICMPv6, []byte{1, 0, 0, 0, 0, 0, 0, 0}),
		"an ICMPv6 redirect":  ip(src6, dst6, ProtoICMPv6, []byte{137, 0, 0, 0, 0, 0, 0, 0}),
		"ICMP without a type": ip(src4, dst4, ProtoICMP, nil),
		"a later fragment":    withFlags(ip(src4, dst4, ProtoUDP, udp(0)), 1),
		"a broadcast":         ip(src4, addr("255.255.255.255"), ProtoUDP, udp(0)),
		"a multicast":         ip(src6, addr("ff02::1"), ProtoUDP, udp(0)),
		"an unknown sender":   ip(addr("0.0.0.0"), dst4, ProtoUDP, udp(0)),
	} {
		if reply := AppendUnreachable(nil, pkt, parsed(t, pkt), drop.NoRoute); reply != nil {
			t.Errorf("%s: got %x", name, reply)
		}
	}
	ping := AppendEchoRequest(nil, src4, dst4, 1, 2)
	if AppendUnreachable(nil, ping, parsed(t, ping), drop.NoRoute) == nil || AppendUnreachable(nil, ping, parsed(t, ping), drop.CoDel) != nil {
		t.Error("a ping must get an error for a missing route, and none for congestion")
	}
}

func TestEcho(t *testing.T) {
	for _, a := range families {
		request := AppendEcho([]byte("kept"), a[0], a[1], 7, 8, false, []byte("odd"))[4:]
		checkSums(t, request)
		answer := AppendEchoReply(nil, request, parsed(t, request), a[1])
		checkSums(t, answer)
		info := parsed(t, answer)
		if id, seq, reply, ok := Echo(answer, info); id != 7 || seq != 8 || !reply || !ok || info.Dst != a[0] || !bytes.HasSuffix(answer, []byte("odd")) {
			t.Errorf("the answer is %x", answer)
		}
		if AppendEchoReply(nil, answer, info, a[0]) != nil {
			t.Error("a reply was answered")
		}
	}
	if AppendEchoRequest(nil, src4, dst6, 1, 1) != nil {
		t.Error("a request was built across families")
	}
}

func FuzzAnswersAreWellFormed(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, pkt []byte, mtu uint16) {
		var info, inner Info
		if Parse(pkt, &info) != nil {
			return
		}
		if info.Offset > len(pkt) {
			t.Fatalf("offset %d in %d bytes", info.Offset, len(pkt))
		}
		if reply := AppendEchoReply(nil, pkt, &info, info.Dst); reply != nil {
			checkSums(t, reply)
		}
		reply := AppendTooBig(nil, pkt, &info, int(mtu))
		if reply == nil {
			return
		}
		checkSums(t, reply)
		if Quoted(pkt, &info, &inner) || len(reply) > maxErrorIPv6 || AppendTooBig(nil, reply, parsed(t, reply), 68) != nil {
			t.Fatalf("errors multiply: %x", reply)
		}
	})
}
