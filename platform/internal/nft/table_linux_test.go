package nft

import (
	"fmt"
	"net/netip"
	"testing"
)

func TestIntervalsJoinNeighboursAndMayHaveNoEnd(t *testing.T) {
	var list []netip.Prefix
	for _, text := range []string{"0.0.0.0/8", "1.0.0.0/32", "10.0.0.0/9", "128.0.0.0/1", "::/0"} {
		list = append(list, netip.MustParsePrefix(text))
	}
	for v, want := range map[IPVersion]string{IPv4: "[0.0.0.0 1.0.0.1)[10.0.0.0 10.128.0.0)[128.0.0.0 ", IPv6: "[:: "} {
		got := ""
		for _, e := range intervals(list, v) {
			addr, _ := netip.AddrFromSlice(e.Key)
			got += fmt.Sprintf(map[bool]string{false: "[%s ", true: "%s)"}[e.IntervalEnd], addr)
		}
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
