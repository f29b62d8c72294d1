package client

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wire"
	"github.com/tunnelctl/tunnelctl/platform"
)

func factsOf(t testing.TB, s Settings, capsules ...wire.Capsule) facts {
	f := facts{settings: s, connected: true, path: tunnel.Path{MTU: 1400}}
	for _, c := range append([]wire.Capsule{assign(inner4, inner6)}, capsules...) {
		if err := f.grant.update(c, netip.Prefix{}); err != nil {
			t.Fatal(err)
		}
	}
	return f
}

func wantWarning(t *testing.T, l layout, word string) {
	t.Helper()
	if all := strings.Join(l.warnings, "\n"); !strings.Contains(all, word) || word == "" && all != "" {
		t.Errorf("warnings %q, want %q", l.warnings, word)
	}
}

func TestStatusHasWhatStaysOutside(t *testing.T) {
	settings := Settings{AllowLAN: true, Exclude: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}}
	var s Status
	if s.setLayout(layOut(factsOf(t, settings))); !s.AllowLAN || !slices.Equal(s.Exclude, settings.Exclude) {
		t.Errorf("allow_lan is %v, and exclude %v", s.AllowLAN, s.Exclude)
	}
	if s.setLayout(layOut(facts{settings: settings, userspace: true})); s.AllowLAN {
		t.Error("a userspace tunnel, which knows of no LAN, claims to leave it out")
	}
}

func TestStatusHasNoNilList(t *testing.T) {
	s := reflect.ValueOf(newBoard(nil).status())
	for field, value := range s.Fields() {
		if value.Kind() == reflect.Slice && value.IsNil() && !strings.Contains(field.Tag.Get("json"), "omitempty") {
			t.Errorf("%s would be null in JSON", field.Name)
		}
	}
}

func TestRoutesAndBlockedFamilies(t *testing.T) {
	all := []string{"0.0.0.0/0", "::/0"}
	for _, c := range []struct {
		name                                 string
		advertised, include, routes, blocked []string
		warning                              string
	}{
		{name: "full", advertised: all, routes: all},
		{name: "split", advertised: []string{"10.0.0.0/8"}, routes: []string{"10.0.0.0/8"}},
		{name: "only IPv4", advertised: all[:1], routes: all[:1], blocked: all[1:]},
		{name: "only IPv6", advertised: []string{"2000::/3"}, routes: []string{"2000::/3"}, blocked: all[:1]},
		{
			name: "most of IPv4, and a private IPv6 range", advertised: []string{"0.0.0.0/1", "128.0.0.0/2", "fd00::/8"},
			routes: []string{"0.0.0.0/1", "128.0.0.0/2", "fd00::/8"}, blocked: all[1:],
		},
		{name: "narrowed", advertised: all, include: []string{"10.0.0.0/8"}, routes: []string{"10.0.0.0/8"}},
		{name: "IPv4 in halves", advertised: all, include: []string{"0.0.0.0/1", "128.0.0.0/1"}, routes: []string{"0.0.0.0/1", "128.0.0.0/1"}, blocked: all[1:]},
		{name: "beyond the proxy's", advertised: []string{"10.0.0.0/8"}, include: []string{"172.16.0.0/12"}, routes: []string{"172.16.0.0/12"}, warning: "172.16.0.0/12"},
	} {
		t.Run(c.name, func(t *testing.T) {
			l := layOut(factsOf(t, Settings{Include: prefixes(c.include...)}, advertise(c.advertised...)))
			wantList(t, "routes", l.Routes, prefixes(c.routes...))
			wantList(t, "blocked", l.Blocked, prefixes(c.blocked...))
			wantWarning(t, l, c.warning)
		})
	}
}

// RFC 9484, section 7.2: IPv6 is not routed over a tunnel that cannot carry 1280 bytes.
func TestSmallPathBlocksIPv6(t *testing.T) {
	for _, path := range []tunnel.Path{{MTU: 1190, NoIPv6: true}, {MTU: 1000}} {
		f := factsOf(t, Settings{}, advertise("0.0.0.0/0", "::/0"))
		f.path = path
		l := layOut(f)
		wantList(t, "addresses", l.Addresses, []netip.Addr{inner4})
		wantList(t, "routes, which the host blocks without an address", l.Routes, prefixes("0.0.0.0/0", "::/0"))
		wantWarning(t, l, "IPv6 is blocked")
	}
}

func TestChoiceOfDNS(t *testing.T) {
	a, b := []netip.Addr{addr("10.0.0.53")}, []netip.Addr{addr("10.0.1.53")}
	searching := dnsConfig("10.0.0.53", "")
	searching.SearchDomains = []string{"Corp.example", "corp.example"}
	encrypted := dnsConfig("10.0.0.53", "")
	encrypted.Nameservers[0].ServiceParameters = map[dnsmessage.SVCParamKey][]byte{dnsmessage.SVCParamNoDefaultALPN: nil}
	ranked := dnsConfig("10.0.0.53", "")
	ranked.Nameservers = append([]wire.Nameserver{{ServicePriority: 2, IPv4Addresses: b}}, ranked.Nameservers...)
	for _, c := range []struct {
		name     string
		settings Settings
		sent     wire.DNSAssign
		want     platform.DNS
		warning  string
	}{
		{name: "all names", sent: assignDNS(searching), want: platform.DNS{Servers: a, Search: []string{"corp.example"}}},
		{name: "by priority", sent: assignDNS(ranked), want: platform.DNS{Servers: slices.Concat(a, b)}},
		{
			name: "split", sent: assignDNS(dnsConfig("10.0.0.53", "a.example"), dnsConfig("10.0.0.53", "b.example")),
			want: platform.DNS{Servers: a, Domains: []string{"a.example", "b.example"}},
		},
		{name: "two sets", sent: assignDNS(dnsConfig("10.0.0.53", "a.example"), dnsConfig("10.0.1.53", "")), want: platform.DNS{Servers: b}, warning: "a.example"},
		{name: "the user's own", settings: Settings{DNS: b}, sent: assignDNS(dnsConfig("10.0.0.53", "a.example")), want: platform.DNS{Servers: b}},
		// The DNS draft: the capsule is ignored unless it is expected.
		{name: "not wanted", settings: Settings{NoDNS: true}, sent: assignDNS(searching)},
		{name: "outside the tunnel", sent: assignDNS(dnsConfig("203.0.113.53")), warning: "--dns"},
		{name: "on this host", sent: assignDNS(dnsConfig("127.0.0.1")), warning: "--dns"},
		{name: "encrypted only", sent: assignDNS(encrypted), warning: "--dns"},
	} {
		t.Run(c.name, func(t *testing.T) {
			l := layOut(factsOf(t, c.settings, advertise("10.0.0.0/8", "127.0.0.0/8"), c.sent))
			wantList(t, "servers", l.DNS.Servers, c.want.Servers)
			wantList(t, "domains", l.DNS.Domains, c.want.Domains)
			wantList(t, "search", l.DNS.Search, c.want.Search)
			wantWarning(t, l, c.warning)
		})
	}
}

func TestResolverStaysInsideANarrowedTunnel(t *testing.T) {
	l := layOut(factsOf(t, Settings{Include: prefixes("172.16.0.0/12")}, advertise("0.0.0.0/0"), assignDNS(dnsConfig("10.0.0.53"))))
	wantList(t, "routes", l.Routes, prefixes("172.16.0.0/12", "10.0.0.53/32"))
	l = layOut(factsOf(t, Settings{AllowLAN: true}, advertise("0.0.0.0/0"), assignDNS(dnsConfig("10.0.0.53"))))
	wantList(t, "routes beside a LAN that may hold the same address", l.Routes, prefixes("0.0.0.0/0", "10.0.0.53/32"))
}

func TestAssignedSubnetGivesItsFirstHost(t *testing.T) {
	var c wire.AddressAssign
	for _, p := range prefixes("10.0.0.0/24", "10.1.0.0/31", "fd00:1::/64", "0.0.0.0/0") {
		c.Addresses = append(c.Addresses, wire.Address{Prefix: p})
	}
	wantList(t, "addresses", layOut(factsOf(t, Settings{}, c)).Addresses, []netip.Addr{addr("10.0.0.1"), addr("10.1.0.0"), addr("fd00:1::1")})
}

func TestWhatAProxyGivesIsBounded(t *testing.T) {
	var addrs []netip.Addr
	var config wire.DNSConfig
	var pref64 wire.PREF64
	for i := range 200 {
		addrs = append(addrs, addr(fmt.Sprint("10.0.0.", i+1)))
		config.InternalDomains = append(config.InternalDomains, fmt.Sprint("d", i))
		pref64.Prefixes = append(pref64.Prefixes, prefixes(fmt.Sprintf("64:%x::/96", i))...)
	}
	config.SearchDomains, config.Nameservers = config.InternalDomains, []wire.Nameserver{{ServicePriority: 1, IPv4Addresses: addrs}}
	l := layOut(factsOf(t, Settings{}, assign(addrs...), advertise("0.0.0.0/0"), assignDNS(config), pref64))
	wantList(t, "counts",
		[]int{len(l.Addresses), len(l.DNS.Servers), len(l.DNS.Domains), len(l.DNS.Search), len(l.pref64)},
		[]int{maxAddresses, maxResolvers, maxDomains, maxSearch, maxPREF64})
}
