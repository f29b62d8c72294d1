package e2e

import (
	"slices"
	"strings"
)

// snapshotScript prints all that a VPN may change. What the kernel adds for IPv6
// link-local use is left out, because it does so in its own time.
const snapshotScript = `
ip -o link | sed 's/^/link /'
ip -o addr | sed '/inet6 fe80:/d; s/^/addr /'
for family in -4 -6; do
	ip -o $family route show table all | sed -E '/(fe80|ff00)::.* proto kernel/d; s/^/route /'
	ip -o $family rule | sed "s/^/rule$family /"
done
nft --stateless list ruleset | sed 's/^/nft /'
grep -rs '' /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv4/conf /proc/sys/net/ipv6/conf || true
find /etc -maxdepth 1 -name '*resolv*' -printf 'file %p %M %u %l\n'
grep -s '' /etc/resolv.conf | sed 's/^/resolv.conf /'
grep ' /etc/resolv.conf ' /proc/self/mounts || true
`

// A snapshot is a host's links, addresses, routes, rules, firewall, sysctls and resolv.conf.
type snapshot []string

func (n *node) snapshot() snapshot {
	n.t.Helper()
	return slices.Sorted(strings.Lines(n.sh(snapshotScript)))
}

// diff lists the lines that differ, and is empty if none does.
func (before snapshot) diff(after snapshot) string {
	var diff strings.Builder
	for len(before) > 0 || len(after) > 0 {
		switch {
		case len(after) == 0 || len(before) > 0 && before[0] < after[0]:
			diff.WriteString("- " + before[0])
			before = before[1:]
		case len(before) == 0 || after[0] < before[0]:
			diff.WriteString("+ " + after[0])
			after = after[1:]
		default:
			before, after = before[1:], after[1:]
		}
	}
	return diff.String()
}

// requireSnapshot ends the test unless the host is as it was.
func (n *node) requireSnapshot(before snapshot) {
	n.t.Helper()
	if diff := before.diff(n.snapshot()); diff != "" {
		n.t.Fatalf("%s is not as it was:\n%s", n.Name, diff)
	}
}
