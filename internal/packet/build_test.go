package packet

import (
	"bytes"
	"net/netip"
	"testing"
)

func TestAppendUDP(t *testing.T) {
	for src, dst := range map[string]string{"192.0.2.1:5000": "198.51.100.2:53", "[2001:db8::1]:5000": "[2001:db8::2]:53"} {
		from, to := netip.MustParseAddrPort(src), netip.MustParseAddrPort(dst)
		pkt := AppendUDP([]byte("before"), from, to, []byte("odd"))[len("before"):]
		info := parsed(t, pkt)
		if netip.AddrPortFrom(info.Src, info.SrcPort) != from || netip.AddrPortFrom(info.Dst, info.DstPort) != to || !bytes.HasSuffix(pkt, []byte("odd")) {
			t.Errorf("got % x", pkt)
		}
		if !headerIntact(pkt) || upperSum(info.Src, info.Dst, ProtoUDP, pkt[info.Offset:]) != 0xffff {
			t.Errorf("a checksum is wrong in % x", pkt)
		}
		if AppendUDP(nil, from, to, make([]byte, 0xffff-udpHeaderLen+1)) != nil {
			t.Error("an oversized datagram was built")
		}
	}
}
