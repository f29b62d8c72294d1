package wire

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/net/dns/dnsmessage"
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func addr(s string) netip.Addr     { return netip.MustParseAddr(s) }
func prefix(s string) netip.Prefix { return netip.MustParsePrefix(s) }

func route(start, end string, protocol uint8) Route {
	return Route{StartIP: addr(start), EndIP: addr(end), IPProtocol: protocol}
}

func reader(b []byte) *CapsuleReader { return NewCapsuleReader(bytes.NewReader(b)) }

type params = map[dnsmessage.SVCParamKey][]byte

// The bytes are written out by hand from the specifications.
var encodings = []struct {
	name    string
	capsule Capsule
	hex     string
}{
	{"RFC 9297 §3.5 DATAGRAM", &Datagram{[]byte{0, 0x45}}, "00 02 0045"},
	{"RFC 9297 §3.5 empty DATAGRAM", &Datagram{[]byte{}}, "00 00"},
	{"RFC 9484 §4.7.1 ADDRESS_ASSIGN", AddressAssign{[]Address{{1, prefix("192.0.2.11/32")}, {0, prefix("2001:db8::/64")}}},
		"01 1a 01 04 c000020b 20 00 06 20010db8000000000000000000000000 40"},
	{"RFC 9484 §4.7.1 empty ADDRESS_ASSIGN", AddressAssign{}, "01 00"},
	{"RFC 9484 §4.7.2 ADDRESS_REQUEST", AddressRequest{[]Address{{300, prefix("0.0.0.0/32")}}}, "02 08 412c 04 00000000 20"},
	{"RFC 9484 §4.7.3 ROUTE_ADVERTISEMENT",
		RouteAdvertisement{[]Route{route("192.0.2.0", "192.0.2.41", 0), route("192.0.2.43", "192.0.2.255", 17)}},
		"03 14 04 c0000200 c0000229 00 04 c000022b c00002ff 11"},
	{"RFC 9484 §4.7.3 empty ROUTE_ADVERTISEMENT", RouteAdvertisement{}, "03 00"},
	{"DNS draft DNS_ASSIGN", DNSAssign{[]DNSConfig{{
		Nameservers: []Nameserver{{
			ServicePriority: 1, IPv4Addresses: []netip.Addr{addr("192.0.2.33")}, AuthenticationDomainName: "a.b",
			ServiceParameters: params{dnsmessage.SVCParamALPN: []byte("\x02h2"), dnsmessage.SVCParamPort: {1, 0xbb}},
		}},
		InternalDomains: []string{""}, SearchDomains: []string{"c"},
	}}}, "9ace79ec 20 01 0001 01 c0000221 00 03 612e62 0d 0001 0003 026832 0003 0002 01bb 01 00 01 01 63"},
	{"DNS draft PREF64", PREF64{[]netip.Prefix{prefix("64:ff9b::/96")}}, "a74c0fbc 0d 60 0064ff9b0000000000000000"},
	{"DNS draft empty PREF64", PREF64{}, "a74c0fbc 00"},
	{"retransmission draft §4 one context", RetxLimit{Context: 6, Limit: 9}, "40ba 02 06 09"},
	{"retransmission draft §4 all contexts", RetxLimit{AllContexts: true, Limit: 9}, "40bb 01 09"},
	{"TIMESTAMP draft §3.1 REGISTER short", RegisterTimestamp{Context: 44, Inner: 42, Short: true}, "aa7d5101 03 2c 2a 01"},
	{"TIMESTAMP draft §3.1 REGISTER full", RegisterTimestamp{Context: 2}, "aa7d5101 03 02 00 00"},
	{"TIMESTAMP draft §3.1 ACK", AckTimestamp{Context: 6, ErrorCode: 1}, "aa7d5102 02 06 01"},
	{"TIMESTAMP draft §3.1 CLOSE", CloseTimestamp{Context: 6}, "aa7d5103 01 06"},
}

func TestCapsuleEncodings(t *testing.T) {
	for _, e := range encodings {
		t.Run(e.name, func(t *testing.T) {
			want := unhex(e.hex)
			if got := AppendCapsule(nil, e.capsule); !bytes.Equal(got, want) {
				t.Errorf("encoded as %x, want %x", got, want)
			}
			r := NewCapsuleReader(iotest.DataErrReader(iotest.OneByteReader(bytes.NewReader(want))))
			if got, err := r.Next(); err != nil || !reflect.DeepEqual(got, e.capsule) {
				t.Errorf("parsed as %+v, %v; want %+v", got, err, e.capsule)
			}
			if _, err := r.Next(); !errors.Is(err, io.EOF) {
				t.Errorf("after the capsule: %v, want EOF", err)
			}
			// RFC 9297 §3.3: a clean end inside a capsule is an error.
			for n := 1; n < len(want); n++ {
				if _, err := reader(want[:n]).Next(); !errors.Is(err, ErrMalformed) || errors.Is(err, io.EOF) {
					t.Errorf("cut to %d bytes: %v, want malformed", n, err)
				}
			}
		})
	}
}

func wantMalformed(t *testing.T, rule string, err error, cause string) {
	t.Helper()
	if !errors.Is(err, ErrMalformed) || !strings.Contains(err.Error(), cause) {
		t.Errorf("%s: got %v, want malformed with %q", rule, err, cause)
	}
}

func TestMalformedBytes(t *testing.T) {
	for _, c := range []struct{ rule, hex, cause string }{
		{"RFC 9297 §3.3 spare bytes", "aa7d5102 03 06 00 00", "bytes follow"},
		{"RFC 9297 §3.3 missing bytes", "01 06 01 04 c000020b", "inside a field"},
		{"RFC 9297 §3.3 inconsistent inner length", "9ace79ec 07 01 0001 00 00 3f 61", "inside a field"},
		{"RFC 9297 §3.3 end inside an unknown capsule", "17 05 00", "stream ends"},
		{"RFC 9484 §4.7.1 version", "01 07 01 05 c000020b 20", "version 5"},
		{"RFC 9484 §4.7.1 prefix length", "01 07 01 04 c000020b 21", "too long"},
		{"RFC 9484 §4.7.1 host bits", "01 07 01 04 c000020b 18", "bits set"},
		{"RFC 9484 §4.7.2 no entries", "02 00", "no address"},
		{"RFC 9484 §4.7.2 zero ID", "02 07 00 04 00000000 20", "ID 0"},
		{"RFC 9484 §4.7.2 reused ID", "02 0e 01 04 00000000 20 01 04 00000000 20", "ID 1"},
		{"RFC 9484 §4.7.3 version", "03 0a 00 00000000 00000000 00", "version 0"},
		{"DNS draft PREF64 size", "a74c0fbc 0c 60 0064ff9b00000000000000", "inside a field"},
		{"DNS draft PREF64 length", "a74c0fbc 0d 50 0064ff9b0000000000000000", "length 80"},
		{"RFC 9460 §2.2 key order", "9ace79ec 15 01 0001 01 c0000221 00 00 08 0007 0000 0007 0000 00 00", "ascend"},
		{"retransmission draft §4 no limit", "40ba 01 06", "inside a field"},
		{"retransmission draft §4 context in the all form", "40bb 02 06 09", "bytes follow"},
		{"TIMESTAMP draft §3.1 Short Format", "aa7d5101 03 06 02 02", "Short Format"},
		{"a length over the bound, before its bytes come", "03 bfffffff", "over the limit"},
		{"a huge count", "9ace79ec 08 ffffffffffffffff", "inside a field"},
	} {
		_, err := reader(unhex(c.hex)).Next()
		wantMalformed(t, c.rule, err, c.cause)
	}
}

func TestRouteOrder(t *testing.T) {
	low, high, v6 := route("10.0.0.0", "10.0.0.9", 0), route("10.0.0.10", "10.0.0.19", 0), route("::", "::9", 0)
	tcp := func(r Route) Route { r.IPProtocol = 6; return r }
	udp := func(r Route) Route { r.IPProtocol = 17; return r }
	for _, c := range []struct {
		rule   string
		routes []Route
		cause  string
	}{
		{"start after end", []Route{route("10.0.0.2", "10.0.0.1", 0)}, "ends before"},
		{"versions ascend", []Route{v6, low}, "out of order"},
		{"protocols ascend", []Route{udp(low), tcp(high)}, "out of order"},
		{"addresses ascend", []Route{high, low}, "out of order"},
		{"an end is strictly below the next start", []Route{low, route("10.0.0.9", "10.0.0.9", 0)}, "out of order"},
		{"protocol 0 overlaps no other", []Route{low, high, udp(route("10.0.0.19", "10.0.1.0", 0))}, "all protocols"},
	} {
		wantMalformed(t, "RFC 9484 §4.7.3 "+c.rule, Validate(RouteAdvertisement{c.routes}), c.cause)
	}
	if err := Validate(RouteAdvertisement{[]Route{high, tcp(low), udp(low), v6}}); err != nil {
		t.Errorf("two specific protocols may share a range: %v", err)
	}
}

func TestCapsuleBounds(t *testing.T) {
	var addresses []Address
	var routes []Route
	for a := addr("10.0.0.0"); len(routes) <= MaxRoutes; a = a.Next() {
		addresses = append(addresses, Address{Prefix: netip.PrefixFrom(a, 32)})
		routes = append(routes, Route{StartIP: a, EndIP: a})
	}
	if err := errors.Join(Validate(AddressAssign{addresses[:maxAddresses]}), Validate(RouteAdvertisement{routes[:MaxRoutes]})); err != nil {
		t.Errorf("at the bounds: %v", err)
	}
	wantMalformed(t, "addresses", Validate(AddressAssign{addresses[:maxAddresses+1]}), "more than")
	wantMalformed(t, "routes", Validate(RouteAdvertisement{routes}), "more than")
}

func TestDNSRules(t *testing.T) {
	for _, c := range []struct {
		rule   string
		change func(*DNSConfig, *Nameserver)
		cause  string // empty if the result is valid
	}{
		{"plain", func(*DNSConfig, *Nameserver) {}, ""},
		{"priority is not 0", func(_ *DNSConfig, ns *Nameserver) { ns.ServicePriority = 0 }, "priority"},
		{"no ipv4hint", func(_ *DNSConfig, ns *Nameserver) { ns.ServiceParameters = params{4: nil} }, "hint"},
		{"no ipv6hint", func(_ *DNSConfig, ns *Nameserver) { ns.ServiceParameters = params{6: nil} }, "hint"},
		{"alpn needs a name", func(_ *DNSConfig, ns *Nameserver) { ns.ServiceParameters = params{1: nil} }, "authentication"},
		{"no-default-alpn needs a name", func(_ *DNSConfig, ns *Nameserver) { ns.ServiceParameters = params{2: nil} }, "authentication"},
		{"an address is needed", func(_ *DNSConfig, ns *Nameserver) { ns.IPv4Addresses = nil }, "no address"},
		{"except with no-default-alpn", func(_ *DNSConfig, ns *Nameserver) {
			*ns = Nameserver{ServicePriority: 1, AuthenticationDomainName: "dns.example", ServiceParameters: params{2: nil}}
		}, ""},
		{"a nameserver is needed", func(c *DNSConfig, _ *Nameserver) { c.Nameservers = nil }, "no nameserver"},
		{"the root is no search domain", func(c *DNSConfig, _ *Nameserver) { c.SearchDomains = []string{""} }, "empty"},
		{"search domains are checked", func(c *DNSConfig, _ *Nameserver) { c.SearchDomains = []string{"a\nb"} }, "domain name"},
		{"internal domains are checked", func(c *DNSConfig, _ *Nameserver) { c.InternalDomains = []string{"../a"} }, "domain name"},
	} {
		config := DNSConfig{Nameservers: []Nameserver{{ServicePriority: 1, IPv4Addresses: []netip.Addr{addr("192.0.2.53")}}}}
		c.change(&config, &config.Nameservers[0])
		err := Validate(DNSAssign{[]DNSConfig{config}})
		if c.cause != "" {
			wantMalformed(t, "DNS draft: "+c.rule, err, c.cause)
		} else if err != nil {
			t.Errorf("%s: %v", c.rule, err)
		}
	}
}

func TestCheckDomain(t *testing.T) {
	label := strings.Repeat("a", 63)
	for _, name := range []string{"a", "Corp.Example", "_msdcs.x-y.example", "xn--bcher-kva.example", label + ".b"} {
		if err := CheckDomain(name); err != nil {
			t.Error(err)
		}
	}
	for _, name := range []string{"", ".", "a.", "a..b", "a/b", "a\n", `a"`, "a'", "a b", "-a", "a-", "~a", "bücher", label + "a", strings.Repeat(label+".", 4) + "a"} {
		if CheckDomain(name) == nil {
			t.Errorf("%q was accepted", name)
		}
	}
}

func TestPlainDNS(t *testing.T) {
	for _, c := range []struct {
		params params
		want   int
	}{{nil, 2}, {params{3: {0, 53}}, 2}, {params{3: {3, 85}}, 0}, {params{2: nil}, 0}} {
		ns := Nameserver{IPv4Addresses: []netip.Addr{addr("192.0.2.1")}, IPv6Addresses: []netip.Addr{addr("2001:db8::1")}, ServiceParameters: c.params}
		if got := PlainDNS(ns); len(got) != c.want {
			t.Errorf("with %v: %v, want %d addresses", c.params, got, c.want)
		}
	}
}

// RFC 9484 §4.7.2.
func TestRefusal(t *testing.T) {
	for request, want := range map[string]string{"10.0.0.0/8": "0.0.0.0/32", "::/64": "::/128"} {
		asked := Address{7, prefix(request)}
		if got := asked.Refusal(); got != (Address{7, prefix(want)}) || !got.Refused() || asked.Refused() {
			t.Errorf("refusal of %s is %v, want %s", request, got, want)
		}
	}
}
