package policy

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

func addrs(texts ...string) (list []netip.Addr) {
	for _, text := range texts {
		list = append(list, netip.MustParseAddr(text))
	}
	return list
}

// to describes a packet as "ADDR" (TCP to port 80), "ADDR/dns" or "ADDR/ping".
func to(text string) *packet.Info {
	addr, kind, _ := strings.Cut(text, "/")
	info := &packet.Info{Dst: netip.MustParseAddr(addr), Protocol: packet.ProtoTCP, DstPort: 80}
	switch {
	case kind == "dns":
		info.Protocol, info.DstPort = packet.ProtoUDP, 53
	case kind == "ping" && info.Dst.Is4():
		info.Protocol, info.DstPort = packet.ProtoICMP, 0
	case kind == "ping":
		info.Protocol, info.DstPort = packet.ProtoICMPv6, 0
	}
	return info
}

func TestJudge(t *testing.T) {
	for name, c := range map[string]struct {
		rules                        Rules
		passes, prohibited, unrouted string
	}{
		"by default, only the public internet": {
			passes: "198.51.100.2 9.255.255.255 11.0.0.0 172.32.0.1 100.128.0.1 2001:db8::2 198.51.100.2/dns 64:ff9b::c633:6402",
			prohibited: `0.0.0.0 127.0.0.1 127.8.8.8/ping 169.254.169.254 10.0.0.1 172.31.255.255 192.168.0.1/dns 100.100.100.200
				224.0.0.251 255.255.255.255 192.0.0.192 168.63.129.16 :: ::1 ::7f00:1 fe80::1 fd00:ec2::254 ff02::1 fec0::1
				64:ff9b::a00:1 64:ff9b::a9fe:a9fe 64:ff9b:1::1`,
		},
		"the host is closed, but for a ping to the gateway": {
			passes:     "100.96.0.1/ping fd6b::1/ping 192.0.2.2",
			prohibited: "192.0.2.1 192.0.2.1/ping 192.0.2.1/dns 2001:db8::1 100.96.0.1 100.96.0.1/dns fd6b::1 64:ff9b::c000:201",
			unrouted:   "100.96.0.2 100.96.255.255 fd6b::",
		},
		"a route opens the private range that it lies within": {
			rules:      Rules{Routes: prefixes("10.1.0.0/16", "192.168.0.0/16", "fd00:1::/32", "127.0.0.0/8")},
			passes:     "10.1.2.3 192.168.9.9 fd00:1::1 127.0.0.1",
			prohibited: "10.2.0.1 fd00:2::1 10.1.0.5",
			unrouted:   "198.51.100.2 2001:db8::2 64:ff9b::a01:203",
		},
		"a wider route does not": {
			rules:      Rules{Routes: prefixes("0.0.0.0/1", "128.0.0.0/1", "8000::/1")},
			passes:     "198.51.100.2",
			prohibited: "10.0.0.1 127.0.0.1 169.254.169.254 fd00::1",
		},
		"a route to one of the host's addresses opens that one": {
			rules:      Rules{Routes: prefixes("10.1.0.5/32", "100.96.0.1/32")},
			passes:     "10.1.0.5 100.96.0.1",
			prohibited: "192.0.2.1",
		},
		"no route opens the pool": {
			rules:      Rules{Routes: prefixes("100.64.0.0/10", "100.96.0.0/16", "100.96.7.0/24"), DNS: addrs("100.96.0.9")},
			passes:     "100.64.0.1",
			prohibited: "100.96.0.1",
			unrouted:   "100.96.0.2 100.96.7.7 100.96.0.9/dns",
		},
		"a resolver is open for DNS alone": {
			rules:      Rules{Routes: prefixes("198.51.100.0/24"), DNS: addrs("10.0.0.53", "192.0.2.1", "100.96.0.1", "203.0.113.9", "198.51.100.53")},
			passes:     "10.0.0.53/dns 10.0.0.53/ping 192.0.2.1/dns 100.96.0.1/dns 203.0.113.9/dns 198.51.100.53",
			prohibited: "10.0.0.53 192.0.2.1 100.96.0.1 203.0.113.9 10.0.0.54/dns",
		},
		"NAT64 leads no further than IPv4 does": {
			rules:      Rules{PREF64: prefixes("fd64::/96", "2001:db8:100::/40")},
			passes:     "fd64::c633:6402 2001:db8:1c6:3364:2::",
			prohibited: "fd64::a00:1 fd64::c000:201 2001:db8:1c0:2:1::",
		},
	} {
		c.rules.Pools = prefixes("100.96.0.0/16", "fd6b::/64")
		c.rules.Host = addrs("127.0.0.1", "::1", "192.0.2.1", "10.1.0.5", "2001:db8::1", "fe80::1%eth0", "100.96.0.1")
		p := New(c.rules)
		for want, packets := range map[drop.Reason]string{drop.None: c.passes, drop.Prohibited: c.prohibited, drop.NoRoute: c.unrouted} {
			for text := range strings.FieldsSeq(packets) {
				if got := p.Judge(to(text)); got != want {
					t.Errorf("%s: %s is judged %v, want %v", name, text, got, want)
				}
			}
		}
	}
}

func ipv4With(options ...byte) []byte {
	size := byte(20 + len(options))
	return slices.Concat([]byte{0x40 | size/4, 0, 0, size, 0, 0, 0, 0, 64, 253, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2}, options)
}

func ipv6With(first byte, headers ...byte) []byte {
	addr := netip.MustParseAddr("2001:db8::1").AsSlice()
	return slices.Concat([]byte{0x60, 0, 0, 0, 0, byte(len(headers)), first, 64}, addr, addr, headers)
}

var routeCases = map[string]struct {
	pkt    []byte
	routed bool
}{
	"plain IPv4":         {ipv4With(), false},
	"router alert":       {ipv4With(148, 4, 0, 0), false},
	"after the end":      {ipv4With(0, 131, 3, 0), false},
	"loose":              {ipv4With(1, 131, 7, 4, 192, 0, 2, 3), true},
	"strict, second":     {ipv4With(148, 4, 0, 0, 137, 7, 4, 192, 0, 2, 3, 0), true},
	"length of zero":     {ipv4With(148, 0, 0, 0), true},
	"past the header":    {ipv4With(1, 1, 148, 9), true},
	"plain IPv6":         {ipv6With(59), false},
	"fragment":           {ipv6With(44, 59, 9, 0, 1, 0, 0, 0, 1), false},
	"no segments left":   {ipv6With(43, 59, 0, 4, 0, 0, 0, 0, 0), false},
	"routing, after two": {ipv6With(60, 51, 0, 1, 4, 0, 0, 0, 0, 43, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 59, 0, 0, 1, 0, 0, 0, 0), true},
}

func TestSourceRouted(t *testing.T) {
	for name, c := range routeCases {
		var info packet.Info
		if err := packet.Parse(c.pkt, &info); err != nil || SourceRouted(c.pkt, &info) != c.routed {
			t.Errorf("%s: parsed with %v; want routed = %t", name, err, c.routed)
		}
	}
}

func FuzzJudge(f *testing.F) {
	for _, c := range routeCases {
		f.Add(c.pkt)
	}
	p := New(Rules{PREF64: prefixes("2001:db8::/32")})
	f.Fuzz(func(t *testing.T, pkt []byte) {
		var info packet.Info
		if packet.Parse(pkt, &info) != nil {
			return
		}
		if SourceRouted(pkt, &info) && info.Offset == ipv4HeaderLen {
			t.Error("a packet with no options has a source route")
		}
		if p.Judge(&info) == drop.None && (!info.Dst.IsGlobalUnicast() || info.Dst.IsPrivate()) {
			t.Errorf("%v is open", info.Dst)
		}
	})
}
