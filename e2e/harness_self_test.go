package e2e

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// Every test that reaches the origin relies on this.
func TestHarnessOriginIsOutOfReachWithoutTunnel(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.exercise(origins...)
	must(t, w.Proxy.Forward())
	for _, addr := range origins {
		if w.client.ping(addr) == nil {
			t.Errorf("%s answers the client", addr)
		}
	}
}

func TestHarnessSnapshotSeesChanges(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	before := w.client.snapshot()
	for _, change := range [][2]string{
		{"ip addr add 10.1.1.1/32 dev eth0", "ip addr del 10.1.1.1/32 dev eth0"},
		{"ip route add 10.1.0.0/16 dev eth0 table 9", "ip route flush table 9"},
		{"ip -6 rule add table 9", "ip -6 rule del table 9"},
		{"nft add table inet t", "nft delete table inet t"},
		{"echo 1 >/proc/sys/net/ipv4/conf/all/src_valid_mark", "echo 0 >/proc/sys/net/ipv4/conf/all/src_valid_mark"},
		{"mv /etc/resolv.conf /run/r; ln -s /run/r /etc/resolv.conf", "rm /etc/resolv.conf; mv /run/r /etc/resolv.conf"},
		{"cp /etc/resolv.conf /run/r; mount --bind /run/r /etc/resolv.conf", "umount /etc/resolv.conf"},
	} {
		w.client.sh(change[0])
		if before.diff(w.client.snapshot()) == "" {
			t.Errorf("no difference after %s", change[0])
		}
		w.client.sh(change[1])
		w.client.requireSnapshot(before)
	}
}

func TestHarnessHostUsesItsOwnResolver(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	answer := netip.MustParseAddr("203.0.113.9")
	dns := w.proxy.serveDNS(nslab.Proxy4, answer)
	w.client.write("/etc/resolv.conf", "nameserver "+nslab.Proxy4.String()+"\n")
	if out := w.client.as(nslab.Nobody).sh("getent hosts www.example.com"); !strings.Contains(out, answer.String()) {
		t.Errorf("getent printed %q", out)
	}
	if !slices.Contains(dns.Asked(), "www.example.com") {
		t.Errorf("the server was asked for %v", dns.Asked())
	}
}
