package packet

import (
	"bytes"
	"errors"
	"testing"
)

// RFC 3168 §5.
func TestMarkCE(t *testing.T) {
	const dscp = 0xb8
	for ecn := range byte(4) {
		v4, v6 := ip(src4, dst4, ProtoUDP, udp(0)), ip(src6, dst6, ProtoUDP, udp(0))
		v4[1] = dscp | ecn
		be.PutUint16(v6, 0x6000|uint16(dscp|ecn)<<4)
		want := byte(dscp | 3)
		if ecn == 0 {
			want = dscp
		}
		if marked := MarkCE(resealed(v4)); marked != (ecn != 0) || v4[1] != want || !headerIntact(v4) {
			t.Errorf("IPv4 with ECN %d: %v, %x", ecn, marked, v4)
		}
		if marked := MarkCE(v6); marked != (ecn != 0) || byte(be.Uint16(v6)>>4) != want {
			t.Errorf("IPv6 with ECN %d: %v, %x", ecn, marked, v6)
		}
	}
}

func TestDecrementTTLStopsAtOne(t *testing.T) {
	for _, a := range families {
		pkt, hops := tcp(a[0], a[1], TCPAck), 0
		for ; DecrementTTL(pkt); hops++ {
			checkSums(t, pkt)
		}
		if hops != 63 {
			t.Errorf("%v: a TTL of 64 allowed %d hops", a[0], hops)
		}
	}
}

func fragments(pkt []byte, mtu int) (parts [][]byte, err error) {
	err = Fragment(pkt, mtu, func(b *Buffer) {
		parts = append(parts, bytes.Clone(b.Bytes()))
		b.Release()
	})
	return parts, err
}

// RFC 791 §3.2.
func TestFragmentCopiesOnlyTheOptionsSoMarked(t *testing.T) {
	const recordRoute, routerAlert = "\x07\x03\x04\x01", "\x94\x04\x00\x00"
	parts, err := fragments(ip(src4, dst4, ProtoUDP, udp(1000), []byte(recordRoute+routerAlert)...), 576)
	if err != nil || len(parts) != 2 {
		t.Fatalf("%d parts, %v", len(parts), err)
	}
	if first, second := string(parts[0][20:28]), string(parts[1][20:28]); first != recordRoute+routerAlert || second != "\x01\x01\x01\x01"+routerAlert {
		t.Errorf("options %q and %q", first, second)
	}
}

func TestFragmentRefuses(t *testing.T) {
	for _, c := range []struct {
		pkt  []byte
		mtu  int
		want error
	}{
		{withFlags(ip(src4, dst4, ProtoUDP, udp(1000)), 0x4000), 576, errDontFragment},
		{ip(src6, dst6, ProtoUDP, udp(1400)), 1280, errDontFragment},
		{ip(src4, dst4, ProtoUDP, udp(1000)), 27, errFragmentMTU},
		{withFlags(ip(src4, dst4, ProtoUDP, udp(1000)), 0x1fff), 576, errFragmentRange},
	} {
		if parts, err := fragments(c.pkt, c.mtu); !errors.Is(err, c.want) || parts != nil {
			t.Errorf("%d parts and %v, want %v", len(parts), err, c.want)
		}
	}
}

func FuzzFragmentsReassemble(f *testing.F) {
	addSeeds(f)
	f.Add(withFlags(ip(src4, dst4, ProtoUDP, udp(1000)), 0x2010), uint16(100))
	f.Add(ip(src4, dst4, ProtoUDP, udp(9000)), uint16(9000))
	f.Fuzz(func(t *testing.T, pkt []byte, mtu uint16) {
		parts, err := fragments(pkt, int(mtu))
		if err != nil {
			return
		}
		offset, flags := parsed(t, pkt).Offset, be.Uint16(pkt[6:])
		var data []byte
		for i, part := range parts {
			want := flags + uint16(len(data)/8)
			if i < len(parts)-1 {
				want |= flagMoreFragments
			}
			if len(part) > int(mtu) || len(data)%8 != 0 || be.Uint16(part[6:]) != want || !headerIntact(part) || !bytes.Equal(part[4:6], pkt[4:6]) {
				t.Fatalf("part %d has %d bytes and the header %x", i, len(part), part[:offset])
			}
			data = append(data, part[parsed(t, part).Offset:]...)
		}
		if !bytes.Equal(data, pkt[offset:]) {
			t.Fatal("the parts do not add up to the packet")
		}
	})
}
