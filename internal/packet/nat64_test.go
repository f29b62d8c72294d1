package packet

import (
	"net/netip"
	"testing"
)

// The examples of RFC 6052, section 2.4.
func TestNAT64(t *testing.T) {
	v4 := netip.MustParseAddr("192.0.2.33")
	for bits, text := range map[int]string{
		32: "2001:db8:c000:221::", 40: "2001:db8:1c0:2:21::", 48: "2001:db8:122:c000:2:2100::",
		56: "2001:db8:122:3c0:0:221::", 64: "2001:db8:122:344:c0:2:2100:0", 96: "2001:db8:122:344::192.0.2.33",
	} {
		v6 := netip.MustParseAddr(text)
		if got := FromNAT64(v6, bits); got != v4 {
			t.Errorf("%s/%d holds %v", text, bits, got)
		}
		if got := ToNAT64(netip.PrefixFrom(v6, bits), v4); got != v6 {
			t.Errorf("under a /%d it is %v, want %v", bits, got, v6)
		}
	}
}
