package netstack

import (
	"bytes"
	"net/netip"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/tunnelctl/tunnelctl/internal/packet"
)

var (
	src4, dst4 = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	src6, dst6 = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")
)

// segments builds consecutive TCP segments with gVisor's encoders.
func segments(ipv6 bool, payloads ...[]byte) [][]byte {
	var all [][]byte
	seq := uint32(1<<32 - 2) // wraps at once
	for _, payload := range payloads {
		tcp := header.TCP(append(make([]byte, header.TCPMinimumSize), payload...))
		tcp.Encode(&header.TCPFields{SrcPort: 1, DstPort: 2, SeqNum: seq, AckNum: 9, DataOffset: 20, Flags: header.TCPFlagAck, WindowSize: 99})
		seq += uint32(len(payload))
		src, dst, ip := toAddress(src4), toAddress(dst4), make([]byte, header.IPv4MinimumSize)
		if ipv6 {
			src, dst, ip = toAddress(src6), toAddress(dst6), make([]byte, header.IPv6MinimumSize)
			header.IPv6(ip).Encode(&header.IPv6Fields{PayloadLength: uint16(len(tcp)), TransportProtocol: 6, HopLimit: 9, SrcAddr: src, DstAddr: dst})
		} else {
			header.IPv4(ip).Encode(&header.IPv4Fields{TotalLength: uint16(20 + len(tcp)), Protocol: 6, TTL: 9, SrcAddr: src, DstAddr: dst})
			header.IPv4(ip).SetChecksum(^header.IPv4(ip).CalculateChecksum())
		}
		tcp.SetChecksum(^checksum.Checksum(tcp, header.PseudoHeaderChecksum(6, src, dst, uint16(len(tcp)))))
		all = append(all, append(ip, tcp...))
	}
	return all
}

// joined returns the payload of what join makes, whether its checksum is right, and the packets used.
func joined(t *testing.T, packets [][]byte) (payload []byte, intact bool, n int) {
	t.Helper()
	var info packet.Info
	if err := packet.Parse(packets[0], &info); err != nil {
		t.Fatal(err)
	}
	view, n := join(packets, &info)
	pkt := view.AsSlice()
	if err := packet.Parse(pkt, &info); err != nil {
		t.Fatal(err)
	}
	tcp := header.TCP(pkt[info.Offset:])
	payload = tcp.Payload()
	return payload, tcp.IsChecksumValid(toAddress(info.Src), toAddress(info.Dst), checksum.Checksum(payload, 0), uint16(len(payload))), n
}

func FuzzJoinKeepsDataAndShowsDamage(f *testing.F) {
	f.Add(false, []byte("even"), []byte("odd"), []byte("last"), uint(5))
	f.Add(true, []byte("x"), []byte("yz"), []byte("\xff\xff\xff"), uint(0))
	f.Fuzz(func(t *testing.T, ipv6 bool, a, b, c []byte, damageAt uint) {
		if len(a) == 0 || len(b) == 0 || len(c) == 0 || len(a)+len(b)+len(c) > 60000 {
			return
		}
		packets := segments(ipv6, a, b, c)
		if payload, intact, n := joined(t, packets); n != 3 || !intact || !bytes.Equal(payload, bytes.Join([][]byte{a, b, c}, nil)) {
			t.Fatalf("joined %d, intact %v: %q", n, intact, payload)
		}
		packets[1][len(packets[1])-1-int(damageAt%uint(len(b)))] ^= 1
		if _, intact, _ := joined(t, packets); intact {
			t.Fatal("joining hid a damaged segment")
		}
	})
}

func TestJoinStopsAtAnyOtherHeader(t *testing.T) {
	for name, at := range map[string]int{
		"ECN": 1, "length": 3, "fragment offset": 7, "protocol": 9, "source": 15, "destination": 19,
		"port": 21, "sequence number": 27, "acknowledgement": 31, "FIN": 33, "window": 35,
	} {
		packets := segments(false, []byte("a"), []byte("b"), []byte("c"))
		packets[2][at] ^= 1
		if _, _, n := joined(t, packets); n != 2 {
			t.Errorf("another %s in the third packet: joined %d", name, n)
		}
	}
	big := make([]byte, 30000)
	if _, intact, n := joined(t, segments(true, big, big, big)); n != 2 || !intact {
		t.Errorf("joined %d of 30000 bytes, intact %v", n, intact)
	}
}

func FuzzWrite(f *testing.F) {
	for _, ipv6 := range []bool{false, true} {
		p := segments(ipv6, []byte("ab"), []byte("cd"))
		f.Add(p[0], p[1])
	}
	s := New(Config{})
	f.Cleanup(func() { s.Close() })
	if err := s.SetAddresses([]netip.Addr{dst4, dst6}); err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, a, b []byte) {
		packets := [][]byte{bytes.Clone(a), bytes.Clone(b)}
		if err := s.Write(packets); err != nil || !bytes.Equal(packets[0], a) || !bytes.Equal(packets[1], b) {
			t.Fatalf("Write changed its packets, or failed: %v", err)
		}
	})
}
