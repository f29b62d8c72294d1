package proxy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go/http3"
	"golang.org/x/net/dns/dnsmessage"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// These are the standards' rules for a proxy. Package carrier tests those about
// the form of requests and the framing of datagrams.

const base = "/.well-known/masque/ip/"

var transports = []carrier.Transport{carrier.H3, carrier.H2, carrier.H1}

// RFC 9484, sections 4.3 and 4.5; RFC 9297, sections 3.2 and 3.4.
func TestEveryHTTPVersionOnOnePort(t *testing.T) {
	r := newRig(t, Config{}, nil)
	for _, via := range transports {
		g := r.join(ask{user: "one", via: via})
		want, h := map[carrier.Transport]int{carrier.H3: 200, carrier.H2: 200, carrier.H1: 101}[via], g.response.Header
		if g.conn.Transport() != via || g.response.StatusCode != want || !wire.Flag(h, wire.HeaderCapsuleProtocol) || wire.CheckCapsuleHeaders(h) != nil {
			t.Errorf("%v: got %v, status %d, %v", via, g.conn.Transport(), g.response.StatusCode, h)
		}
		r.carries(g, g.v4, origin4)
		r.carries(g, g.v6, origin6)

		for _, no := range []*http.Response{
			r.refused(ask{user: "nobody", via: via}, 401, ""),
			r.refused(ask{user: "one", via: via, path: "/elsewhere"}, 404, wire.DefaultPath),
			r.refused(ask{user: "one", via: via, header: http.Header{"Content-Type": {"text/plain"}}}, 400, "Content-Type"),
		} {
			if no.Header.Get(wire.HeaderCapsuleProtocol) != "" {
				t.Errorf("%v: a refusal has Capsule-Protocol", via)
			}
		}
	}
}

// RFC 9484, section 4.2.
func TestARequestThatIsNoUpgradeGets400(t *testing.T) {
	r := newRig(t, Config{}, nil)
	transport := &http.Transport{TLSClientConfig: r.tls}
	defer transport.CloseIdleConnections()
	request, err := http.NewRequest(http.MethodGet, "https://"+r.Addr().String()+anywhere, nil)
	must(t, err)
	_, request.Header = ask{user: "one"}.request()
	response, err := transport.RoundTrip(request)
	must(t, err)
	if response.Body.Close(); response.StatusCode != http.StatusBadRequest {
		t.Errorf("got %s", response.Status)
	}
}

// RFC 9484, sections 4.1 and 4.6.
func TestABadScopeIsMalformed(t *testing.T) {
	simulate(t, Config{}, func(t *testing.T, r *rig) {
		for _, scope := range []string{
			"198.51.100.1%2F24/*", "198.51.100.0%2F33/*", "198.51.100.0%2F/*", "fe80%3A%3A1%25eth0/*", "a%20b/*", "198.51.100/*", "*/256", "*/tcp", "*/-1",
		} {
			r.refused(ask{user: "one", path: base + scope + "/"}, 400, "http_request_error")
		}
		r.join(ask{user: "one", path: base + "%2A/%2a/"}).greeted("routes 0.0.0.0/0 ::/0")
	})
}

// RFC 9484, section 4.6.
func TestAPrefixLimitsATunnelToItselfAndItsFamily(t *testing.T) {
	simulate(t, Config{Settings: Settings{DNS: []netip.Addr{origin4}}}, func(t *testing.T, r *rig) {
		g := r.join(ask{user: "one", path: base + "2001%3Adb8%3A%3A%2F64/*/"})
		g.greeted("routes 2001:db8::/64")
		if g.v4.IsValid() {
			t.Errorf("an IPv6 scope got %v", g.v4)
		}
		g.bounces(udp(g.v6, addr("2001:db8:1::2")), 1, 1)
		r.dev.toProxy <- udp(addr("2001:db8:1::2"), g.v6)
		r.carries(g, g.v6, origin6)

		r.refused(ask{user: "one", path: base + "10.0.0.1/*/"}, 403, "destination_ip_prohibited")
		must(t, r.Reload(Settings{Routes: prefixes("198.51.100.0/24")}))
		r.refused(ask{user: "one", path: base + "203.0.113.0%2F24/*/"}, 403, "destination_ip_prohibited")
		r.join(ask{user: "one", path: base + "198.51.0.0%2F16/*/"}).greeted("routes 198.51.100.0/24")
	})
}

// RFC 9484, sections 4.6 and 4.8.
func TestAProtocolScopeSkipsExtensionHeadersAndPassesICMP(t *testing.T) {
	simulate(t, Config{}, func(t *testing.T, r *rig) {
		g := r.join(ask{user: "one", path: base + "*/17/"})
		g.greeted("routes 0.0.0.0/0#17 ::/0#17")
		behindOptions := func(protocol byte) []byte {
			return ip(g.v6, origin6, 60, 64, slices.Concat([]byte{protocol, 0, 1, 4, 0, 0, 0, 0}, udpHeader))
		}
		g.bounces(tcp(g.v4, origin4), 3, 13)
		g.bounces(behindOptions(packet.ProtoTCP), 1, 1)
		for _, pkt := range [][]byte{behindOptions(packet.ProtoUDP), packet.AppendEchoRequest(nil, g.v4, origin4, 1, 1)} {
			g.send(pkt)
			r.gets(pkt)
		}
		r.dev.toProxy <- tcp(origin4, g.v4)
		r.carries(g, g.v4, origin4)
		r.refused(ask{user: "one", path: base + "*/44/"}, 403, "extension header")
	})
}

// RFC 9484, sections 7.2.1 and 11.
func TestAnICMPErrorGoesOnlyToTheScopeOfThePacketThatItQuotes(t *testing.T) {
	simulate(t, Config{}, func(t *testing.T, r *rig) {
		g, router := r.join(ask{user: "one", path: base + "198.51.100.2/17/"}), addr("203.0.113.1")
		r.dev.toProxy <- unreachable(origin4, g.v4, udp(g.v4, router))
		r.dev.toProxy <- unreachable(origin4, g.v4, tcp(g.v4, origin4))
		r.dev.toProxy <- unreachable(origin4, g.v4, udp(g.v4.Next(), origin4))
		r.dev.toProxy <- unreachable(router, g.v4, udp(g.v4, origin4))
		g.gets(unreachable(router, g.v4, udp(g.v4, origin4)))
	})
}

// resolver answers from a table, and says that other names do not exist.
func resolver(table map[string][]netip.Addr) *net.Resolver {
	answer := func(conn net.Conn) {
		defer conn.Close()
		query := make([]byte, 512)
		var m dnsmessage.Message
		if n, err := conn.Read(query); err != nil || m.Unpack(query[2:n]) != nil {
			return
		}
		q := m.Questions[0]
		addrs, found := table[q.Name.String()]
		m.Response, m.RecursionAvailable, m.Additionals = true, true, nil
		if !found {
			m.RCode = dnsmessage.RCodeNameError
		}
		for _, a := range addrs {
			header := dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}
			if a.Is4() && q.Type == dnsmessage.TypeA {
				m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AResource{A: a.As4()}})
			} else if a.Is6() && q.Type == dnsmessage.TypeAAAA {
				m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AAAAResource{AAAA: a.As16()}})
			}
		}
		reply, _ := m.Pack()
		_, _ = conn.Write(append([]byte{byte(len(reply) >> 8), byte(len(reply))}, reply...))
	}
	return &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		near, far := net.Pipe()
		go answer(far)
		return near, nil
	}}
}

// RFC 9484, sections 4.1 and 4.6.
func TestAHostNameIsResolvedBeforeTheAnswer(t *testing.T) {
	r := newRig(t, Config{Resolver: resolver(map[string][]netip.Addr{
		"both.example.":   {origin4, addr("10.0.0.1"), origin6},
		"four.example.":   {origin4},
		"inside.example.": {addr("10.0.0.1")},
	})}, nil)
	r.join(ask{user: "one", path: base + "both.example/6/"}).greeted("routes 198.51.100.2/32#6 2001:db8::2/128#6")
	if g := r.join(ask{user: "one", path: base + "four.example/*/"}); g.v6.IsValid() {
		t.Errorf("a name with no IPv6 address got %v", g.v6)
	}
	r.refused(ask{user: "one", path: base + "inside.example/*/"}, 403, "destination_ip_prohibited")
	r.refused(ask{user: "one", path: base + "missing.example/*/"}, 502, "dns_error")
	r.countLookups("one", maxLookups)
	r.refused(ask{user: "one", path: base + "four.example/*/"}, 429, "being resolved")
	r.join(ask{user: "two", path: base + "four.example/*/"})
	if left := r.countLookups("one", -maxLookups); left != 0 {
		t.Errorf("%d lookups are still counted", left)
	}
	if no := dnsRefusal(&net.DNSError{IsTimeout: true}); no.status != 504 || no.kind != "dns_timeout" {
		t.Errorf("a timeout gives %+v", no)
	}
}

// RFC 9484, section 4.1.
func TestAddressesLastAsLongAsTheStream(t *testing.T) {
	simulate(t, Config{Pools: prefixes("10.8.0.0/30")}, func(t *testing.T, r *rig) {
		g := r.join(ask{user: "one"})
		pass(10 * time.Minute)
		r.refused(ask{user: "two"}, 503, "the address pool is full")
		r.carries(g, g.v4, origin4)

		g.stream.Close(carrier.Done)
		pass(time.Second)
		r.dev.toProxy <- udp(origin4, g.v4)
		if pass(0); r.Stats().Drops["no_tunnel"] != 1 || len(r.Peers()) != 0 {
			t.Errorf("after the end: %+v", r.Stats())
		}
		r.carries(r.join(ask{user: "two"}), g.v4, origin4)
	})
}

func requests(texts ...string) (c wire.AddressRequest) {
	for i, p := range prefixes(texts...) {
		c.Addresses = append(c.Addresses, wire.Address{RequestID: uint64(10*len(texts) + i), Prefix: p})
	}
	return c
}

// RFC 9484, sections 4.7.1 and 4.7.2.
func TestEveryRequestedAddressIsAnsweredUnderItsID(t *testing.T) {
	simulate(t, Config{Pools: prefixes("10.8.0.0/24")}, func(t *testing.T, r *rig) {
		g, other := r.join(ask{user: "one"}), r.join(ask{user: "two"})
		if got, want := describe(g.greeting[1]), fmt.Sprintf("assign 0=%v/32", g.v4); got != want {
			t.Errorf("unprompted: %q, want %q", got, want)
		}
		g.say(requests("::/128", "0.0.0.0/24", "0.0.0.0/32"))
		g.hears(fmt.Sprintf("assign 31=%v/32 30=::/128 32=0.0.0.0/32", g.v4))

		// Refusals are not repeated, and another's address is not to be had.
		g.say(requests(other.v4.String() + "/32"))
		g.hears(fmt.Sprintf("assign 10=%v/32", g.v4))

		free := addr("10.8.0.2")
		for free == g.v4 || free == other.v4 {
			free = free.Next()
		}
		g.say(requests(free.String()+"/32", "fd00::1/128"))
		g.hears(fmt.Sprintf("assign 20=%v/32 21=::/128", free))
		g.bounces(udp(g.v4, origin4), 3, 13) // what an assignment leaves out is withdrawn
		r.carries(g, free, origin4)
	})
}

// RFC 9297, section 3.3; RFC 9484, sections 4.7.1 to 4.7.3.
func TestAMalformedCapsuleEndsThatTunnelAlone(t *testing.T) {
	const low, high = "\x04\x0a\x00\x00\x00\x0a\x00\x00\xff", "\x04\x0b\x00\x00\x00\x0b\x00\x00\xff"
	r := newRig(t, Config{}, nil)
	bystander := r.join(ask{user: "two"})
	for name, capsule := range map[string]string{
		"a request for nothing":  "\x02\x00",
		"request ID 0":           "\x02\x07\x00\x04\x00\x00\x00\x00\x20",
		"IP version 5":           "\x02\x07\x01\x05\x00\x00\x00\x00\x20",
		"a prefix of 33 bits":    "\x01\x07\x01\x04\x00\x00\x00\x00\x21",
		"host bits":              "\x01\x07\x01\x04\x0a\x00\x00\x01\x18",
		"a spare byte":           "\x02\x08\x01\x04\x00\x00\x00\x00\x20\x00",
		"a backward range":       "\x03\x0a\x04\x0b\x00\x00\x00\x0a\x00\x00\x00\x00",
		"ranges out of order":    "\x03\x14" + high + "\x00" + low + "\x00",
		"overlap across 0 and 6": "\x03\x14" + low + "\x00" + low + "\x06",
		"a gigabyte of routes":   "\x03\xbf\xff\xff\xff",
	} {
		for _, via := range transports {
			g := r.join(ask{user: "one", via: via})
			g.write([]byte(capsule))
			receive(t, name+" to end the tunnel", g.ended)
			if via == carrier.H3 && !isH3Error(g.err, http3.ErrCodeMessageError) || via == carrier.H2 && errors.Is(g.err, io.EOF) {
				t.Errorf("%s over %v: the stream ended with %v", name, via, g.err)
			}
			g.conn.Close()
		}
		r.carries(bystander, bystander.v4, origin4)
	}
}

func isH3Error(err error, code http3.ErrCode) bool {
	h3, ok := errors.AsType[*http3.Error](err)
	return ok && h3.ErrorCode == code
}

// RFC 9297, sections 3.2 and 3.5; RFC 9484, sections 5, 6 and 7; the DNS draft's
// rule that DNS_ASSIGN is ignored unless expected.
func TestWhatIsUnknownOrUnwantedIsSkipped(t *testing.T) {
	simulate(t, Config{}, func(t *testing.T, r *rig) {
		g := r.join(ask{user: "one"})
		g.say(&wire.Skipped{Type: 0x29*7 + 0x17, Length: 100_000})
		g.say(wire.AddressAssign{Addresses: requests("203.0.113.7/32").Addresses})
		g.say(wire.DNSAssign{Configs: []wire.DNSConfig{{Nameservers: []wire.Nameserver{{ServicePriority: 1, IPv4Addresses: []netip.Addr{origin4}}}}}})
		g.say(&wire.Datagram{Payload: append([]byte{42}, tcp(g.v4, origin4)...)})
		g.say(&wire.Datagram{Payload: []byte("\x00not a packet")})
		g.say(&wire.Datagram{Payload: append([]byte{0x40, 0}, udp(g.v4, origin4)...)}) // context 0, in two bytes
		r.gets(udp(g.v4, origin4))
		if drops := r.Stats().Drops; drops["unknown_context"] != 1 || drops["malformed"] != 1 {
			t.Errorf("drops are %v", drops)
		}
		g.bounces(udp(addr("203.0.113.7"), origin4), 3, 13)
		r.join(ask{user: "two"}).greeted("routes 0.0.0.0/0 ::/0")
	})
}

// RFC 9484, sections 7.2.1 and 11 (BCP 38).
func TestNobodyCanUseAnothersSource(t *testing.T) {
	simulate(t, Config{}, func(t *testing.T, r *rig) {
		g, victim := r.join(ask{user: "one"}), r.join(ask{user: "one"})
		g.bounces(udp(victim.v4, origin4), 3, 13)
		g.bounces(udp(victim.v6, origin6), 1, 5)
		g.bounces(udp(addr("100.96.0.1"), origin4), 3, 13)
		g.bounces(udp(addr("fe80::1"), origin6), 1, 5)
		g.send(unreachable(g.v4, origin4, udp(origin4, victim.v4)))
		g.send(unreachable(g.v4, origin4, udp(origin4, g.v4)))
		r.gets(unreachable(g.v4, origin4, udp(origin4, g.v4)))
		if drops := r.Stats().Drops; drops["source"] != 5 {
			t.Errorf("drops are %v", drops)
		}
	})
}

func TestAnICMPErrorCannotHideWhatItIsAbout(t *testing.T) {
	simulate(t, Config{}, func(t *testing.T, r *rig) {
		g, other := r.join(ask{user: "one"}), r.join(ask{user: "two"})
		badVersion := udp(origin4, other.v4)
		badVersion[0] = 0x55
		noQuoteYet := unreachable(g.v4, origin4, nil)
		noQuoteYet[6] = 0x20 // more fragments
		noTypeYet := ip(g.v6, origin6, 44, 64, []byte{packet.ProtoICMPv6, 0, 0, 1, 0, 0, 0, 1})
		for _, pkt := range [][]byte{unreachable(g.v4, origin4, badVersion), noQuoteYet, noTypeYet} {
			g.send(pkt)
		}
		r.carries(g, g.v4, origin4)
		if drops := r.Stats().Drops; drops["source"] != 3 {
			t.Errorf("drops are %v", drops)
		}
	})
}

// RFC 9484, section 7.2.1.
func TestForwardingErrorsAreReportedAndEndNothing(t *testing.T) {
	simulate(t, Config{Settings: Settings{Routes: prefixes("198.51.100.0/24", "2001:db8::/64")}}, func(t *testing.T, r *rig) {
		g := r.join(ask{user: "one"})
		g.bounces(udp(g.v4, addr("203.0.113.1")), 3, 0)
		g.bounces(udp(g.v6, addr("2001:db8:1::1")), 1, 0)
		g.bounces(udp(g.v6, addr("fd00::1")), 1, 1)
		g.bounces(ip(g.v6, origin6, 43, 64, slices.Concat([]byte{packet.ProtoUDP, 2, 0, 1, 0, 0, 0, 0}, origin6.AsSlice(), udpHeader)), 1, 1)
		r.carries(g, g.v6, origin6)
	})
}

// RFC 9484, sections 7.2 and 10.1.
func TestIPv6FitsAndWhatIsTooBigIsAnswered(t *testing.T) {
	simulate(t, Config{}, func(t *testing.T, r *rig) {
		g := r.join(ask{user: "one"})
		data := bytes.Repeat([]byte{7}, 1232)
		g.say(&wire.Datagram{Payload: packet.AppendEcho([]byte{0}, g.v6, allNodes, 1, 2, false, data)})
		g.gets(packet.AppendEcho(nil, addr("fd6b:9c1e:47d2::1"), g.v6, 1, 2, true, data))

		big := ip(origin6, g.v6, packet.ProtoUDP, 64, make([]byte, 1460))
		r.dev.toProxy <- big
		requireICMP(t, receive(t, "a too-big error", r.dev.fromProxy), big, 2, 0)
		g.send(udp(g.v6, allNodes)) // other link-local traffic stays on its link
		r.carries(g, g.v6, origin6)
	})
}

// The DNS draft: DNS_ASSIGN follows the routes, and each capsule replaces the last of its type.
func TestDNSAndPREF64FollowTheRoutesAndReloads(t *testing.T) {
	settings := Settings{
		Routes: prefixes("198.51.100.0/24"), DNS: []netip.Addr{addr("fd00::53"), addr("10.0.0.53")},
		DNSDomains: []string{"Corp.Example."}, SearchDomains: []string{"lab.example"}, PREF64: prefixes("64:ff9b::/96"),
	}
	simulate(t, Config{Settings: settings}, func(t *testing.T, r *rig) {
		g := r.join(ask{user: "one"})
		g.greeted("routes 10.0.0.53/32 198.51.100.0/24 64:ff9b::/96 fd00::53/128",
			`dns 1 [fd00::53] 2 [10.0.0.53] for ["corp.example"] search ["lab.example"]`, "pref64 [64:ff9b::/96]")

		must(t, r.Reload(settings))
		if err := r.Reload(Settings{SearchDomains: []string{"a\nb"}}); err == nil || !strings.Contains(err.Error(), "domain") {
			t.Errorf("a bad domain: %v", err)
		}
		settings.DNSDomains = nil
		must(t, r.Reload(settings))
		g.hears(`dns 1 [fd00::53] 2 [10.0.0.53] for [""] search ["lab.example"]`)

		must(t, r.Reload(Settings{Routes: prefixes("203.0.113.0/24")}))
		g.hears("routes 203.0.113.0/24", "dns", "pref64 []")
		g.bounces(udp(g.v4, origin4), 3, 0)
		r.carries(g, g.v4, addr("203.0.113.1"))
	})
}

// The Transport-Info draft: the field is sent on CONNECT and HEAD, and never cached.
func TestTransportInfo(t *testing.T) {
	r := newRig(t, Config{}, nil)
	for _, via := range transports {
		a := ask{user: "one", via: via, header: http.Header{}}
		wire.SetTransportInfo(a.header, wire.TransportInfo{})
		g := r.join(a)
		responses := []*http.Response{g.response}
		if via != carrier.H1 {
			u, h := a.request()
			head, err := g.conn.Head(t.Context(), u, h)
			must(t, err)
			responses = append(responses, head)
		}
		for _, response := range responses {
			info := wire.LatestTransportInfo(response.Header)
			if info == nil || info.DstPort != g.conn.LocalAddr().Port() || response.Header.Get("Cache-Control") != "no-store" {
				t.Errorf("%v: got %d %v", via, response.StatusCode, response.Header)
			}
		}
	}
}

func TestAnExtensionNeedsBothEnds(t *testing.T) {
	simulate(t, Config{Settings: Settings{Extensions: []string{"ping", "timestamp"}}}, func(t *testing.T, r *rig) {
		a := ask{user: "one", header: http.Header{}}
		wire.SetPing(a.header, 2)
		wire.SetFlag(a.header, wire.HeaderRetrans)
		h := r.join(a).response.Header
		if _, ping := wire.Ping(h); !ping || wire.Flag(h, wire.HeaderRetrans) || wire.Flag(h, wire.HeaderTimestamp) {
			t.Errorf("the response has %v", h)
		}
		if got := r.Peers()[0].Extensions; !slices.Equal(got, []string{"ping"}) {
			t.Errorf("the peer has %v", got)
		}
	})
}

func TestAnEmptyListAllowsEveryExtension(t *testing.T) {
	for allowed, names := range map[bool][]string{true: {}, false: {"none"}} {
		simulate(t, Config{Settings: Settings{Extensions: names}}, func(t *testing.T, r *rig) {
			a := ask{user: "one", header: http.Header{}}
			wire.SetPing(a.header, 2)
			if _, ping := wire.Ping(r.join(a).response.Header); ping != allowed {
				t.Errorf("with %q, ping is agreed: %v", names, ping)
			}
		})
	}
}
