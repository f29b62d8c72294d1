package display

import (
	"net/netip"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/roster"
	server "github.com/tunnelctl/tunnelctl/proxy"
)

func TestPeersAndUsers(t *testing.T) {
	now, site := time.Date(2030, 1, 2, 3, 4, 0, 0, time.UTC), []netip.Prefix{netip.MustParsePrefix("10.2.0.0/24")}
	got := Peers([]server.Peer{{
		Name: "branch", Addresses: []netip.Prefix{netip.MustParsePrefix("10.8.0.2/32")}, Advertised: site,
		Remote: netip.MustParseAddrPort("192.0.2.2:5000"), Transport: "h3", Since: now.Add(-time.Minute),
		TxBytes: 2_500_000, RxBytes: 40, RTT1: new(12.0), RetxLimit: 3, MTU: 1400, Warnings: []string{"a warning"},
	}}, now, Style{Width: 100}) + Users([]roster.User{
		{Name: "branch", Created: now, Grants: site}, {Name: "guest", Expires: now}, {Name: "laptop", Created: now, Expires: now.Add(time.Hour)},
	}, now)
	const want = `NAME    ADDRESSES              FROM            VIA  FOR    DOWN    UP    RTT    LOSS  RETX  MTU
branch  10.8.0.2, 10.2.0.0/24  192.0.2.2:5000  h3   1 min  2.5 MB  40 B  12 ms  -     3     1400
branch: a warning
NAME    CREATED           EXPIRES           GRANTS
branch  2030-01-02 03:04  never             10.2.0.0/24
guest   -                 expired           -
laptop  2030-01-02 03:04  2030-01-02 04:04  -
`
	if got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestPeersFitANarrowTerminal(t *testing.T) {
	got := Peers([]server.Peer{{
		Name: "laptop", Addresses: []netip.Prefix{netip.MustParsePrefix("100.96.128.159/32"), netip.MustParsePrefix("fd6b:9c1e:47d2::119a:c93e/128")},
		Remote: netip.MustParseAddrPort("192.0.2.2:5000"), Transport: "h3", Since: now.Add(-time.Minute), RTT1: new(12.0), MTU: 1400,
	}}, now, Style{Width: 80})
	const want = `NAME    ADDRESS         VIA  FOR    DOWN  UP   RTT    LOSS  RETX  MTU
laptop  100.96.128.159  h3   1 min  0 B   0 B  12 ms  -     0     1400
A wider terminal, or --json, shows all addresses.
`
	if got != want {
		t.Errorf("got\n%s", got)
	}
}
