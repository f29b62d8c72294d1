package packet

import (
	"bytes"
	"testing"
)

func TestTCP(t *testing.T) {
	pkt := tcp(src6, dst6, TCPAck, 1, 1, 8, 10, 0, 0, 0, 7, 0, 0, 0, 8)
	want := TCPHeader{Seq: 5, Ack: 6, TSVal: 7, TSEcr: 8, PayloadLen: 3, Flags: TCPAck, HasTimestamps: true}
	if got, ok := TCP(pkt, parsed(t, pkt)); !ok || got != want {
		t.Errorf("got %+v, %v", got, ok)
	}
	for name, pkt := range map[string][]byte{
		"UDP":        ip(src4, dst4, ProtoUDP, udp(20)),
		"a fragment": withFlags(tcp(src4, dst4, TCPAck), 0x2000),
		"cut short":  ip(src4, dst4, ProtoTCP, tcp(src4, dst4, TCPAck, 1, 1, 1, 1)[20:42]),
	} {
		if _, ok := TCP(pkt, parsed(t, pkt)); ok {
			t.Errorf("%s was read as a segment", name)
		}
	}
}

// RFC 9293 §3.7.1.
func TestClampMSS(t *testing.T) {
	for family, a := range families {
		limit := [2]string{"\x04\xd8", "\x04\xc4"}[family] // 1240 and 1220
		for name, c := range map[string]struct {
			flags         byte
			options, want string
		}{
			"SYN":                 {TCPSyn, "\x02\x04\x05\xb4", "\x02\x04" + limit},
			"SYN-ACK":             {TCPSyn | TCPAck, "\x02\x04\xff\xff", "\x02\x04" + limit},
			"at an odd offset":    {TCPSyn, "\x01\x02\x04\x05\xb4\x03\x03\x07", "\x01\x02\x04" + limit + "\x03\x03\x07"},
			"already small":       {TCPSyn, "\x02\x04\x02\x18", "\x02\x04\x02\x18"},
			"not a SYN":           {TCPAck, "\x02\x04\x05\xb4", "\x02\x04\x05\xb4"},
			"after a zero length": {TCPSyn, "\x03\x00\x01\x01\x02\x04\x05\xb4", "\x03\x00\x01\x01\x02\x04\x05\xb4"},
		} {
			pkt := tcp(a[0], a[1], c.flags, []byte(c.options)...)
			ClampMSS(pkt, parsed(t, pkt), 1280)
			if want := tcp(a[0], a[1], c.flags, []byte(c.want)...); !bytes.Equal(pkt, want) {
				t.Errorf("%s from %v:\ngot  %x\nwant %x", name, a[0], pkt, want)
			}
		}
	}
}

// A rewrite leaves a right checksum right, and a wrong one just as wrong.
func FuzzRewritesKeepChecksums(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, original []byte, mtu uint16) {
		var info Info
		pkt := bytes.Clone(original)
		if Parse(pkt, &info) != nil {
			return
		}
		if h, ok := TCP(pkt, &info); ok && (h.PayloadLen < 0 || h.PayloadLen > len(pkt)-info.Offset-tcpHeaderLen) {
			t.Fatalf("payload of %d in %d bytes", h.PayloadLen, len(pkt))
		}
		ClampMSS(pkt, &info, int(mtu))
		MarkCE(pkt)
		DecrementTTL(pkt)
		same := func(from, to int) bool { return plainSum(pkt[from:to])%0xffff == plainSum(original[from:to])%0xffff }
		if *parsed(t, pkt) != info || !same(info.Offset, len(pkt)) || info.Src.Is4() && !same(0, info.Offset) {
			t.Fatalf("%x became %x", original, pkt)
		}
	})
}
