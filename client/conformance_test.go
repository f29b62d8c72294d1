package client

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

func bigPing(from, to netip.Addr, size int) []byte {
	empty := packet.AppendEchoRequest(nil, from, to, 1, 1)
	return packet.AppendEcho(nil, from, to, 1, 1, false, make([]byte, size-len(empty)))
}

func isEchoReply(pkt []byte) bool {
	var info packet.Info
	if packet.Parse(pkt, &info) != nil {
		return false
	}
	_, _, reply, ok := packet.Echo(pkt, &info)
	return ok && reply
}

func wantICMP(t *testing.T, what string, pkt []byte, kind, code byte) {
	t.Helper()
	var info packet.Info
	if packet.Parse(pkt, &info) != nil || pkt[info.Offset] != kind || pkt[info.Offset+1] != code {
		t.Errorf("%s: got % x, want ICMP type %d, code %d", what, pkt, kind, code)
	}
}

// speakPlainly accepts tunnels with no extension, and leaves their streams to talk.
func speakPlainly(talk func(carrier.Stream)) func(http.ResponseWriter, *http.Request) bool {
	return func(w http.ResponseWriter, r *http.Request) bool {
		if stream, err := carrier.Accept(w, r); err == nil {
			talk(stream)
			stream.Close(carrier.Done)
		}
		return true
	}
}

func encode(capsules ...wire.Capsule) (b []byte) {
	for _, c := range capsules {
		b = wire.AppendCapsule(b, c)
	}
	return b
}

// RFC 9484, section 3: a template that breaks a rule is refused, and nothing is sent.
func TestBadTemplateSendsNothing(t *testing.T) {
	for _, template := range []string{
		"http://192.0.2.1/{target}/", "https://192.0.2.1", "https:///x", "https://{target}.example/", "https://192.0.2.1/{+target}",
		"https://192.0.2.1/{#target}", "https://192.0.2.1/{.target}", "https://192.0.2.1/x{/target}", "https://192.0.2.1/{;target}",
		"https://192.0.2.1/{target:3}", "https://192.0.2.1/a b", "https://192.0.2.1/é", "/relative/{target}",
	} {
		inLab(t, func(t *testing.T, l *lab) {
			l.config.Endpoints = []string{"192.0.2.1", template}
			if _, err := Connect(t.Context(), l.config); !errors.Is(err, ErrConfig) || l.sockets.Load() > 0 {
				t.Errorf("%s: %v, with %d sockets", template, err, l.sockets.Load())
			}
		})
	}
}

// RFC 9484, sections 3 and 4.6: the template is expanded, with colons and the slash encoded.
func TestScopeIsExpandedIntoThePath(t *testing.T) {
	for _, c := range []struct{ endpoint, target, ipproto, want string }{
		{"192.0.2.1", "", "", "/.well-known/masque/ip/%2A/%2A/"},
		{"192.0.2.1", "2001:db8::/32", "17", "/.well-known/masque/ip/2001%3Adb8%3A%3A%2F32/17/"},
		{"https://192.0.2.1/ip{?target,ipproto}", "example.org", "6", "/ip?target=example.org&ipproto=6"},
		{"https://192.0.2.1/vpn", "", "", "/vpn"},
	} {
		eachTransport(t, func(t *testing.T, l *lab) {
			p := l.serve(script{})
			l.config.Endpoints, l.config.Target, l.config.IPProto = []string{c.endpoint}, c.target, c.ipproto
			must(t, l.begin())
			if got := p.connects()[0].URL.RequestURI(); got != c.want {
				t.Errorf("asked for %s, want %s", got, c.want)
			}
		})
	}
}

// RFC 9484, section 4.6: a prefix limits the tunnel to its family and its addresses.
func TestScopeLimitsRequestsAndRoutes(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		p := l.serve(script{})
		l.config.Target = "198.51.100.0/24"
		l.up()
		wantList(t, "routes", l.machine.state().Routes, prefixes("198.51.100.0/24"))
		wantList(t, "request", capsulesOf[wire.AddressRequest](p)[0].Addresses, []wire.Address{{RequestID: 1, Prefix: prefixes("0.0.0.0/32")[0]}})
	})
}

// RFC 9484, sections 4.2 and 4.4; RFC 9297, sections 3.2 and 3.4.
func TestFormOfTheRequest(t *testing.T) {
	eachTransport(t, func(t *testing.T, l *lab) {
		p := l.serve(script{intercept: func(_ http.ResponseWriter, r *http.Request) bool {
			if ok, err := carrier.CheckRequest(r); !ok || err != nil {
				t.Errorf("not a CONNECT-IP request: %v", err)
			}
			return false
		}})
		l.up()
		r := p.connects()[0]
		if method := map[bool]string{true: "GET", false: "CONNECT"}[l.config.Transport == H1]; r.Method != method || r.Host != "192.0.2.1:443" ||
			r.Header.Get("Capsule-Protocol") != "?1" || r.Header.Get("Authorization") != "Bearer "+labToken ||
			r.Header.Get("Content-Length")+r.Header.Get("Content-Type") != "" || len(r.TransferEncoding) > 0 {
			t.Errorf("%s %s %v", r.Method, r.Host, r.Header)
		}
	})
}

// RFC 9484, section 4.2: on HTTP/1.1, a server that refuses the upgrade would read early data as a request.
func TestNothingFollowsTheUpgradeRequestBeforeItsAnswer(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		l.config.Transport = H1
		l.serve(script{intercept: func(w http.ResponseWriter, _ *http.Request) bool {
			conn, buffers, err := http.NewResponseController(w).Hijack()
			if err != nil {
				t.Error(err)
				return true
			}
			defer conn.Close()
			l.machine.current().toRead <- bigPing(inner4, origin4, 100)
			_ = conn.SetReadDeadline(time.Now().Add(time.Second))
			if early, err := buffers.Peek(1); !isTimeout(err) {
				t.Errorf("before the answer came % x, %v", early, err)
			}
			_ = conn.SetReadDeadline(time.Time{})
			_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: connect-ip\r\n\r\n")
			first, err := wire.NewCapsuleReader(buffers).Next()
			if _, ok := first.(wire.AddressRequest); !ok {
				t.Errorf("after the answer came %v, %v", first, err)
			}
			_, _ = conn.Write(encode(assign(inner4), advertise("0.0.0.0/0")))
			_, _ = io.Copy(io.Discard, buffers)
			return true
		}})
		must(t, l.begin())
	})
}

// RFC 9484, sections 4.3 and 4.5; RFC 9297, section 3.2: any other answer aborts the request.
func TestImproperResponsesAreAborted(t *testing.T) {
	for name, intercept := range map[string]func(http.ResponseWriter, *http.Request) bool{
		"redirect": func(w http.ResponseWriter, r *http.Request) bool {
			http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
			return true
		},
		"204": refuse(http.StatusNoContent, wire.ProxyStatus{}),
		"205": refuse(http.StatusResetContent, wire.ProxyStatus{}),
		"206": refuse(http.StatusPartialContent, wire.ProxyStatus{}),
		"content type": func(w http.ResponseWriter, _ *http.Request) bool {
			w.Header().Set("Content-Type", "text/html")
			return false
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachTransport(t, func(t *testing.T, l *lab) {
				p := l.serve(script{intercept: intercept})
				wantFailure(t, l.begin(), ErrRefused)
				if n := len(p.connects()); n != 1 || len(recorded(p, &p.capsules)) > 0 {
					t.Errorf("%d requests, and capsules %v", n, recorded(p, &p.capsules))
				}
			})
		})
	}
}

// RFC 9297, section 3.3; RFC 9484, section 4.7; the DNS draft: each of these ends the stream.
func TestMalformedCapsulesEndTheTunnel(t *testing.T) {
	route := func(start, end string, protocol uint8) wire.Route {
		return wire.Route{StartIP: addr(start), EndIP: addr(end), IPProtocol: protocol}
	}
	routes := func(r ...wire.Route) []byte { return encode(wire.RouteAdvertisement{Routes: r}) }
	var scattered []wire.Route // each needs over 200 prefixes
	for i := range byte(100) {
		start, end := [16]byte{0x20, i, 15: 1}, [16]byte(append([]byte{0x20, i}, bytes.Repeat([]byte{0xff}, 14)...))
		scattered = append(scattered, wire.Route{StartIP: netip.AddrFrom16(start), EndIP: netip.AddrFrom16(end).Prev()})
	}
	for name, data := range map[string][]byte{
		"IP version 5":         {0x01, 7, 0, 5, 10, 0, 0, 1, 32},
		"prefix too long":      {0x01, 7, 0, 4, 10, 0, 0, 1, 33},
		"host bits":            {0x01, 7, 0, 4, 10, 0, 0, 1, 24},
		"spare byte":           {0x01, 8, 0, 4, 10, 0, 0, 1, 32, 0},
		"empty request":        {0x02, 0},
		"request ID 0":         {0x02, 7, 0, 4, 0, 0, 0, 0, 32},
		"end before start":     routes(route("10.0.0.9", "10.0.0.1", 0)),
		"unsorted routes":      routes(route("10.0.1.0", "10.0.1.9", 0), route("10.0.0.0", "10.0.0.9", 0)),
		"overlap of protocols": routes(route("10.0.0.0", "10.0.0.9", 0), route("10.0.0.5", "10.0.0.6", 6)),
		"too many routes":      routes(scattered...),
		"domain with a path":   encode(assignDNS(dnsConfig("10.0.0.53", "../etc"))),
		"domain with a break":  encode(assignDNS(dnsConfig("10.0.0.53", "a\nnameserver 1.1.1.1"))),
		"PREF64 length":        encode(wire.PREF64{Prefixes: prefixes("64:ff9b::/80")}),
	} {
		t.Run(name, func(t *testing.T) {
			inLab(t, func(t *testing.T, l *lab) {
				ended := make(chan struct{}, 16)
				l.serve(script{intercept: speakPlainly(func(s carrier.Stream) {
					_, _ = s.Write(slices.Concat(data, encode(assign(inner4), advertise("0.0.0.0/0"))))
					_, _ = io.Copy(io.Discard, s)
					ended <- struct{}{}
				})})
				wantFailure(t, l.begin(), ErrRefused, "broke the protocol")
				l.within(time.Second, "the stream to end", func() bool { return len(ended) > 0 })
				if states := l.machine.history(); len(states) > 0 {
					t.Errorf("the host got %+v", states)
				}
			})
		})
	}
}

// RFC 9297, sections 3.2 and 3.5; RFC 9484, sections 4.7.1 and 6. This proxy has
// no extension, and never answers the request for addresses.
func TestUnknownCapsulesAndContextsAreSkipped(t *testing.T) {
	eachTransport(t, func(t *testing.T, l *lab) {
		ping := packet.AppendEchoRequest(nil, origin4, inner4, 1, 1)
		l.serve(script{intercept: speakPlainly(func(s carrier.Stream) {
			_, _ = s.Write(encode(&wire.Skipped{Type: 0x17, Length: 5000}, assign(inner4), advertise("0.0.0.0/0")))
			time.Sleep(3 * labRTT)
			_, _ = s.Write(encode(
				&wire.Datagram{Payload: append([]byte{33}, packet.AppendEchoRequest(nil, origin4, inner4, 2, 2)...)},
				&wire.Datagram{Payload: []byte{0, 0xff}}, // a forwarding error, not a protocol error (section 7.2)
				&wire.Datagram{Payload: append([]byte{0}, ping...)},
			))
			_, _ = io.Copy(io.Discard, s)
		})})
		must(t, l.begin())
		if got := l.machine.current().next(); !bytes.Equal(got, ping) {
			t.Errorf("the host got % x", got)
		}
		if s := l.Status(); s.State != Up || len(s.Extensions) > 0 || s.Drops[drop.UnknownContext.String()] != 1 || s.Drops[drop.Malformed.String()] != 1 {
			t.Errorf("status: %+v", s)
		}
	})
}

// RFC 9484, section 4.7.2: an endpoint that needs an address asks, under IDs
// that are not zero and not used again.
func TestAddressesAreAskedForAndThenAskedBack(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		next := inner4.Prev()
		p := l.serve(script{opening: []wire.Capsule{advertise("0.0.0.0/0")}, answer: func(c wire.Capsule) []wire.Capsule {
			var reply wire.AddressAssign
			for _, a := range c.(wire.AddressRequest).Addresses {
				if a.Prefix.Addr() == netip.IPv4Unspecified() {
					next = next.Next()
					reply.Addresses = append(reply.Addresses, wire.Address{RequestID: a.RequestID, Prefix: single(next)})
				} else {
					reply.Addresses = append(reply.Addresses, a.Refusal())
				}
			}
			return []wire.Capsule{reply}
		}})
		l.up()
		p.endStream()
		l.within(time.Second, "another address", func() bool { return l.ping(inner4.Next(), origin4) })
		var got []wire.Address
		for _, request := range capsulesOf[wire.AddressRequest](p) {
			got = append(got, request.Addresses...)
		}
		any4, any6 := prefixes("0.0.0.0/32")[0], prefixes("::/128")[0]
		wantList(t, "requests", got, []wire.Address{
			{RequestID: 1, Prefix: any4}, {RequestID: 2, Prefix: any6},
			{RequestID: 1, Prefix: single(inner4)}, {RequestID: 2, Prefix: any6}, {RequestID: 3, Prefix: any4},
		})
	})
}

func TestProxyThatAssignsNothingUsable(t *testing.T) {
	for _, opening := range [][]wire.Capsule{{}, {assign(addr("127.0.0.1"), addr("224.0.0.1"), addr("::1"))}} {
		inLab(t, func(t *testing.T, l *lab) {
			l.serve(script{opening: opening})
			l.config.Transport = H3
			wantFailure(t, l.begin(), ErrRefused, "no usable address")
		})
	}
}

// RFC 9484, section 4.7.2: every entry of a request is answered under its ID.
func TestProxysRequestForAddressesIsRefused(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		p := l.serve(script{})
		l.up()
		request := []wire.Address{{RequestID: 7, Prefix: prefixes("10.0.0.0/24")[0]}, {RequestID: 9, Prefix: prefixes("::/64")[0]}}
		p.say(wire.AddressRequest{Addresses: request})
		wantList(t, "answer", capsulesOf[wire.AddressAssign](p)[0].Addresses, []wire.Address{request[0].Refusal(), request[1].Refusal()})
	})
}

// RFC 9484, sections 4.7.1 and 4.7.3; the DNS draft: each capsule replaces the one before.
func TestEachCapsuleIsTheWholeSet(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		p := l.serve(script{})
		l.up()
		other := addr("100.96.9.9")
		p.say(assign(other), advertise("10.0.0.0/8"), assignDNS(dnsConfig("10.0.0.53", "corp.example")), wire.PREF64{Prefixes: prefixes("64:ff9b::/96")})
		s := l.machine.state()
		wantList(t, "addresses", s.Addresses, []netip.Addr{other})
		wantList(t, "routes", s.Routes, prefixes("10.0.0.0/8"))
		wantList(t, "domains", s.DNS.Domains, []string{"corp.example"})
		wantList(t, "PREF64", l.Status().PREF64, prefixes("64:ff9b::/96"))
		if inside := addr("10.0.0.1"); !l.ping(other, inside) || l.ping(inner4, inside) || l.ping(other, origin4) {
			t.Error("the filter did not follow")
		}

		p.say(advertise(), assignDNS(), wire.PREF64{})
		if s := l.Status(); len(s.Routes)+len(s.DNS)+len(s.PREF64) > 0 || s.Reconnects > 0 {
			t.Errorf("after empty capsules: %+v", s)
		}
		p.say(assign())
		l.within(time.Second, "a new tunnel, since this one has no address", l.flows)
	})
}

func TestDNSOfAnEarlierTunnelIsDropped(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		p := l.serve(script{})
		l.up()
		p.say(assignDNS(dnsConfig("10.0.0.53")))
		wantList(t, "resolvers", l.Status().DNS, []netip.Addr{addr("10.0.0.53")})
		p.endStream()
		l.within(2*inheritPeriod, "the resolvers to go", func() bool { return len(l.machine.state().DNS.Servers) == 0 })
	})
}

func TestProxyThatAdvertisesNoRoutes(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		l.serve(script{opening: []wire.Capsule{assign(inner4)}})
		must(t, l.begin())
		if l.flows() || !l.warns("--include") {
			t.Errorf("status: %+v", l.Status())
		}
		must(t, l.Set(Settings{Include: prefixes("198.51.100.0/24")}))
		if !l.flows() {
			t.Error("Include opens no route")
		}
	})
}

func TestProxyCannotChurnTheHost(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		p := l.serve(script{})
		l.up()
		const changes = 250
		var last netip.Prefix
		for i := range byte(changes) {
			last = netip.PrefixFrom(netip.AddrFrom4([4]byte{10, i}), 16)
			p.say(advertise(last.String()))
		}
		time.Sleep(time.Second)
		wantList(t, "routes", l.machine.state().Routes, []netip.Prefix{last})
		if n := len(l.machine.history()); n > changes/3 {
			t.Errorf("%d changes of the host for %d capsules", n, changes)
		}
	})
}

// RFC 9484, sections 7.2.1 and 11: packets outside the assignment or the routes
// go neither way, and their senders are told.
func TestPacketsOutsideTheGrantAreRefused(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		p := l.serve(script{opening: []wire.Capsule{assign(inner4, inner6), advertise("198.51.100.0/24", "2001:db8:2::/64")}})
		l.up()
		stranger := addr("2001:db8:9::9")
		wantICMP(t, "foreign source", l.exchange(bigPing(stranger, origin6, 100)), 1, 5)
		wantICMP(t, "no route", l.exchange(bigPing(inner6, stranger, 100)), 1, 0)
		if n := len(recorded(p, &p.packets)); n != 1 {
			t.Errorf("%d packets reached the proxy", n)
		}
		p.inject(bigPing(stranger, inner6, 100))
		p.inject(bigPing(origin6, stranger, 100))
		if pkt := l.machine.current().next(); pkt != nil {
			t.Errorf("the host got % x", pkt)
		}
		if drops := l.Status().Drops; drops[drop.Source.String()] != 2 || drops[drop.NoRoute.String()] != 2 {
			t.Errorf("drops: %v", drops)
		}
	})
}

// RFC 9484, sections 7.2 and 10.1: 1280 bytes always fit, and what does not gets Packet Too Big.
func TestIPv6MTU(t *testing.T) {
	eachTransport(t, func(t *testing.T, l *lab) {
		l.serve(script{})
		l.config.MTU = 1400
		l.up()
		if !isEchoReply(l.exchange(bigPing(inner6, origin6, minIPv6MTU))) {
			t.Errorf("1280 bytes do not get through: %+v", l.Status())
		}
		wantICMP(t, "too big", l.exchange(bigPing(inner6, origin6, 1500)), 2, 0)
	})
}

// RFC 9484, sections 4.7.3 and 8.2: a site is advertised in order, as far as it is granted.
func TestSiteIsAdvertisedAsFarAsGranted(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		p := l.serve(script{intercept: func(w http.ResponseWriter, _ *http.Request) bool {
			wire.SetPrefixes(w.Header(), wire.HeaderGrants, prefixes("10.1.0.0/16", "fd01::/48"))
			return false
		}})
		l.config.Advertise = prefixes("fd01::/64", "10.2.0.0/24", "10.1.5.0/24")
		l.up()
		granted := prefixes("10.1.5.0/24", "fd01::/64")
		wantList(t, "advertisement", capsulesOf[wire.RouteAdvertisement](p)[0].Routes, wire.Routes(granted, 0))
		wantList(t, "forwarded", l.machine.state().Forward, granted)
		if !l.ping(addr("10.1.5.7"), origin4) || l.ping(addr("10.2.0.7"), origin4) || !l.warns("10.2.0.0/24") {
			t.Errorf("status: %+v", l.Status())
		}
	})
}
