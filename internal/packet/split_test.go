package packet

import (
	"bytes"
	"slices"
	"testing"
)

func split(whole []byte, protocol uint8, offset, size int) (parts [][]byte) {
	var s Splitter
	for s.Load(whole, protocol, offset, size); s.Pending(); {
		out := make([]byte, len(whole))
		parts = append(parts, out[:s.Next(out)])
	}
	return parts
}

func TestSplitTCP(t *testing.T) {
	for _, a := range families {
		whole := tcp(a[0], a[1], TCPAck|tcpPush|TCPFin, 1, 1, 1, 1)
		parts := split(whole, ProtoTCP, ipHeaderLen(a[0]), 2)
		want := []TCPHeader{
			{Seq: 5, Ack: 6, PayloadLen: 2, Flags: TCPAck},
			{Seq: 7, Ack: 6, PayloadLen: 1, Flags: TCPAck | tcpPush | TCPFin},
		}
		if len(parts) != 2 || !bytes.HasSuffix(parts[0], []byte("\x01ab")) || !bytes.HasSuffix(parts[1], []byte("\x01c")) {
			t.Fatalf("parts: %x", parts)
		}
		for i, p := range parts {
			checkSums(t, p)
			if h, _ := TCP(p, parsed(t, p)); h != want[i] || (a[0].Is4() && int(be.Uint16(p[4:])) != 0x1234+i) {
				t.Errorf("part %d is %+v: %x", i, h, p)
			}
		}
	}
}

func TestSplitUDP(t *testing.T) {
	for _, a := range families {
		offset, payload := ipHeaderLen(a[0]), udp(25)[udpHeaderLen:]
		parts := split(ip(a[0], a[1], ProtoUDP, udp(25)), ProtoUDP, offset, 10)
		if !slices.EqualFunc(parts, slices.Collect(slices.Chunk(payload, 10)), func(p, want []byte) bool {
			checkSums(t, p)
			return int(be.Uint16(p[offset+4:])) == udpHeaderLen+len(want) && bytes.Equal(p[offset+udpHeaderLen:], want)
		}) {
			t.Errorf("parts: %x", parts)
		}
	}
}

func TestUDPChecksumIsNeverZero(t *testing.T) {
	datagram := []byte{0xff, 0xff, 0, 0, 0, 0, 0, 0}
	if FinishChecksum(datagram, udpChecksumOffset); be.Uint16(datagram[udpChecksumOffset:]) != 0xffff {
		t.Errorf("the datagram is %x", datagram)
	}
}

func FuzzSplit(f *testing.F) {
	for _, a := range families {
		f.Add(tcp(a[0], a[1], TCPAck), true, uint8(ipHeaderLen(a[0])), uint16(1))
		f.Add(ip(a[0], a[1], ProtoUDP, udp(25)), false, uint8(ipHeaderLen(a[0])), uint16(7))
	}
	f.Fuzz(func(t *testing.T, whole []byte, isTCP bool, offset uint8, size uint16) {
		protocol, before := uint8(ProtoUDP), bytes.Clone(whole)
		if isTCP {
			protocol = ProtoTCP
		}
		for _, p := range split(whole, protocol, int(offset), int(size)) {
			if !headerIntact(p) || Checksum(p[offset:], uint32(pseudoHeader(p, protocol, len(p)-int(offset)))) != 0xffff {
				t.Fatalf("a checksum is wrong in %x", p)
			}
		}
		if !bytes.Equal(whole, before) {
			t.Error("the large packet was changed")
		}
	})
}
