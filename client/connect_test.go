package client

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/identity"
	"github.com/tunnelctl/tunnelctl/internal/invite"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// eachTransport runs a test over each HTTP version.
func eachTransport(t *testing.T, test func(*testing.T, *lab)) {
	for _, transport := range []Transport{H3, H2, H1} {
		t.Run(string(transport), func(t *testing.T) {
			inLab(t, func(t *testing.T, l *lab) {
				l.config.Transport = transport
				test(t, l)
			})
		})
	}
}

func wantFailure(t *testing.T, err, kind error, words ...string) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got %v, want %v", err, kind)
	}
	if strings.ContainsAny(err.Error(), "\n\r\x1b") || strings.Contains(err.Error(), labToken) {
		t.Errorf("%q is not one safe line", err)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("%q does not mention %q", err, word)
		}
	}
}

func (l *lab) pin() string { return invite.PinOf(l.cert.TLS.Leaf).String() }

func TestCarriesBothFamiliesAndCountsThem(t *testing.T) {
	eachTransport(t, func(t *testing.T, l *lab) {
		l.serve(script{})
		l.up()
		if !l.ping(inner6, origin6) {
			t.Error("no IPv6")
		}
		s := l.Status()
		if s.State != Up || s.Transport != l.config.Transport || s.Endpoint != "192.0.2.1:443" || s.Interface != "fake0" ||
			s.TxPackets != 2 || s.RxPackets != 2 || s.MTU < minIPv6MTU || s.Proxy == nil || len(s.Warnings) > 0 {
			t.Errorf("status: %+v", s)
		}
		wantList(t, "addresses", l.machine.state().Addresses, []netip.Addr{inner4, inner6})
		wantList(t, "routes", l.machine.state().Routes, prefixes("0.0.0.0/0", "::/0"))

		must(t, l.Close())
		if s := l.Status(); s.State != Down || len(s.Addresses) > 0 || s.Error != "" || s.TxPackets != 2 {
			t.Errorf("status after Close: %+v", s)
		}
		if !errors.Is(l.Err(), ErrClosed) || !errors.Is(l.Set(Settings{}), ErrClosed) || !errors.Is(l.Wait(t.Context()), ErrClosed) {
			t.Error("a closed client does not say so")
		}
	})
}

func TestFirstReplyComesAfterThreeRoundTrips(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		const rtt = 140 * time.Millisecond
		l.serve(script{distance: rtt - labRTT})
		if took := l.up(); took > 3*rtt+rtt/2 {
			t.Errorf("took %v at a round trip of %v", took, rtt)
		}
	})
}

func TestQlogIsWritten(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		l.serve(script{})
		l.config.QlogDir = filepath.Join(t.TempDir(), "new")
		l.up()
		must(t, l.Close())
		files, err := filepath.Glob(filepath.Join(l.config.QlogDir, "*.sqlog"))
		if err != nil || len(files) != 1 {
			t.Fatalf("files %v, %v", files, err)
		}
		l.within(time.Second, "packets in the log", func() bool {
			text, _ := os.ReadFile(files[0])
			return strings.Contains(string(text), "packet_sent")
		})
	})
}

func TestVerifiesTheProxy(t *testing.T) {
	wrongPin := invite.Pin{1}.String()
	for name, c := range map[string]struct {
		change func(*lab)
		remedy string // empty if the proxy is to be trusted
	}{
		"pin alone":       {func(l *lab) { l.config.CA, l.config.Pin = nil, l.pin() }, ""},
		"name by SNI":     {func(l *lab) { l.config.SNI = labName }, ""},
		"wrong pin":       {func(l *lab) { l.config.CA, l.config.Pin = nil, wrongPin }, "--pin"},
		"CA, wrong pin":   {func(l *lab) { l.config.Pin = wrongPin }, "--pin"},
		"pin, wrong CA":   {func(l *lab) { l.config.CA, l.config.Pin = l.newCert("other").CertPEM, l.pin() }, "--ca"},
		"nothing given":   {func(l *lab) { l.config.CA = nil }, "--ca"},
		"some other name": {func(l *lab) { l.config.SNI = "other.example.net" }, "--sni"},
	} {
		t.Run(name, func(t *testing.T) {
			eachTransport(t, func(t *testing.T, l *lab) {
				p := l.serve(script{})
				c.change(l)
				if c.remedy == "" {
					l.up()
					return
				}
				wantFailure(t, l.begin(), ErrCertificate, c.remedy)
				if len(p.connects()) > 0 {
					t.Error("the token went to a proxy that was not verified")
				}
			})
		})
	}
}

func TestProxyWithItsOwnKeyCallsForAnInviteOrPin(t *testing.T) {
	eachTransport(t, func(t *testing.T, l *lab) {
		own, err := identity.Own("")
		must(t, err)
		l.serve(script{tls: func(c *tls.Config) { c.Certificates = []tls.Certificate{*own} }})
		l.config.CA = nil
		wantFailure(t, l.begin(), ErrCertificate, "invite", "--pin")
	})
}

func TestPinnedCertificateBehindAnotherLeafIsRefused(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		other := l.newCert(labName).TLS
		other.Certificate = append(other.Certificate, l.cert.TLS.Certificate...)
		l.serve(script{tls: func(c *tls.Config) { c.Certificates = []tls.Certificate{other} }})
		l.config.CA, l.config.Pin = nil, l.pin()
		wantFailure(t, l.begin(), ErrCertificate)
	})
}

func TestSendsSNIHeadersAndBasicCredentials(t *testing.T) {
	eachTransport(t, func(t *testing.T, l *lab) {
		p := l.serve(script{tls: func(c *tls.Config) {
			c.VerifyConnection = func(s tls.ConnectionState) error {
				if s.ServerName != labName {
					return fmt.Errorf("SNI %q", s.ServerName)
				}
				return nil
			}
		}})
		l.config.SNI, l.config.Header = labName, http.Header{"x-tenant": {"a", "b"}}
		l.config.Token, l.config.Username, l.config.Password = "", "user", "pass:word"
		l.up()
		r := p.connects()[0]
		if user, password, _ := r.BasicAuth(); user != "user" || password != "pass:word" {
			t.Errorf("credentials %q, %q", user, password)
		}
		wantList(t, "X-Tenant", r.Header.Values("X-Tenant"), []string{"a", "b"})
	})
}

func TestClientCertificate(t *testing.T) {
	for _, shown := range []string{"trusted", "other", "none"} {
		t.Run(shown, func(t *testing.T) {
			eachTransport(t, func(t *testing.T, l *lab) {
				cert := l.newCert("laptop")
				pool := cert.Pool
				l.serve(script{tls: func(c *tls.Config) { c.ClientAuth, c.ClientCAs = tls.RequireAndVerifyClientCert, pool }})
				if shown == "other" {
					cert = l.newCert("stranger")
				}
				if shown != "none" {
					l.config.Cert, l.config.Key = cert.CertPEM, cert.KeyPEM
				}
				if shown == "trusted" {
					l.up()
				} else {
					wantFailure(t, l.begin(), ErrUnauthorized, "--cert")
				}
			})
		})
	}
}

func TestAlertFromAnUnverifiedPeerDoesNotStopRetries(t *testing.T) {
	eachTransport(t, func(t *testing.T, l *lab) {
		l.serve(script{tls: func(c *tls.Config) {
			c.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { return nil, errors.New("no") }
		}})
		wantFailure(t, l.begin(), ErrUnreachable)
	})
}

func TestRefusals(t *testing.T) {
	for _, c := range []struct {
		code   int
		status wire.ProxyStatus
		kind   error
		word   string
		// The requests that ten minutes with no traffic may bring.
		least, most int
	}{
		{401, wire.ProxyStatus{}, ErrUnauthorized, "token", 1, 1},
		{403, wire.ProxyStatus{}, ErrUnauthorized, "token", 1, 1},
		{403, wire.ProxyStatus{Error: "destination_ip_prohibited"}, ErrRefused, "destination_ip_prohibited", 15, 50},
		{502, wire.ProxyStatus{Error: "dns_error", Details: "no such host"}, ErrRefused, "dns_error: no such host", 40, 110},
		{404, wire.ProxyStatus{}, ErrRefused, "template", 15, 50},
	} {
		t.Run(fmt.Sprint(c.code, c.status.Error), func(t *testing.T) {
			inLab(t, func(t *testing.T, l *lab) {
				p := l.serve(script{intercept: refuse(c.code, c.status)})
				wantFailure(t, l.begin(), c.kind, c.word)
				time.Sleep(10 * time.Minute)
				if n := len(p.connects()); n < c.least || n > c.most {
					t.Errorf("%d requests, want %d to %d", n, c.least, c.most)
				}
				if stopped := l.Err() != nil; stopped != (c.most == 1) || !strings.Contains(l.Status().Error, c.word) {
					t.Errorf("Err is %v, status %+v", l.Err(), l.Status())
				}
			})
		})
	}
}

func TestUnreachableProxyIsNamedAndTriedAgain(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		began := time.Now()
		wantFailure(t, l.begin(), ErrUnreachable, "192.0.2.1:443", "no answer")
		if took := time.Since(began); took > dialTimeout+2*fallbackDelay {
			t.Errorf("took %v to say so", took)
		}
		if len(l.machine.history()) > 0 {
			t.Errorf("the host was changed: %+v", l.machine.history())
		}
		l.serve(script{})
		l.within(3*time.Second, "traffic", l.flows)
	})
}

func TestUnknownNameIsNamed(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		l.config.Endpoints = []string{labName}
		l.config.LookupHost = func(context.Context, string, string) ([]netip.Addr, error) {
			return nil, &net.DNSError{Err: "no such host"}
		}
		wantFailure(t, l.begin(), ErrUnreachable, "cannot resolve "+labName, "no such host")
	})
}

func TestHappyEyeballs(t *testing.T) {
	for _, c := range []struct {
		name           string
		served         []netip.Addr
		mute, noSocket string // the family whose lookups hang, or that the host lacks
		want           netip.Addr
		limit          time.Duration
	}{
		{name: "IPv6 is preferred", served: []netip.Addr{proxy4, proxy6}, want: proxy6, limit: 200 * time.Millisecond},
		{name: "IPv6 black hole", served: []netip.Addr{proxy4}, want: proxy4, limit: 450 * time.Millisecond},
		{name: "IPv4 black hole", served: []netip.Addr{proxy6}, want: proxy6, limit: 200 * time.Millisecond},
		{name: "no IPv6 route", served: []netip.Addr{proxy4}, noSocket: "ip6", want: proxy4, limit: 200 * time.Millisecond},
		{name: "AAAA unanswered", served: []netip.Addr{proxy4}, mute: "ip6", want: proxy4, limit: 250 * time.Millisecond},
		{name: "A unanswered", served: []netip.Addr{proxy6}, mute: "ip4", want: proxy6, limit: 200 * time.Millisecond},
	} {
		t.Run(c.name, func(t *testing.T) {
			eachTransport(t, func(t *testing.T, l *lab) {
				proxies := map[netip.Addr]*fakeProxy{}
				for _, at := range c.served {
					proxies[at] = l.serve(script{at: at})
				}
				l.config.Endpoints = []string{labName}
				l.config.LookupHost = func(ctx context.Context, network, _ string) ([]netip.Addr, error) {
					if network == c.mute {
						<-ctx.Done()
						return nil, ctx.Err()
					}
					return map[string][]netip.Addr{"ip4": {proxy4}, "ip6": {proxy6}}[network], nil
				}
				if c.noSocket != "" {
					l.config.ListenPacket = func(ctx context.Context, remote netip.AddrPort) (net.PacketConn, error) {
						if remote.Addr().Is6() {
							return nil, syscall.ENETUNREACH
						}
						return l.listenPacket(ctx, remote)
					}
					l.config.DialTCP = func(ctx context.Context, network, address string) (net.Conn, error) {
						if strings.HasPrefix(address, "[") {
							return nil, syscall.ENETUNREACH
						}
						return l.dialTCP(ctx, network, address)
					}
				}
				if took := l.up(); took > c.limit || len(proxies[c.want].connects()) != 1 {
					t.Errorf("took %v, want %v at most, with one request at %v", took, c.limit, c.want)
				}
			})
		})
	}
}

func TestNearestEndpointIsUsed(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		far := l.serve(script{distance: 30 * time.Millisecond})
		l.serve(script{at: addr("192.0.2.3"), distance: 10 * time.Millisecond})
		l.config.Endpoints = []string{"192.0.2.1", "192.0.2.9", "192.0.2.3"}
		l.up()
		time.Sleep(time.Minute)
		if got := l.Status().Endpoint; got != "192.0.2.3:443" || len(far.connects()) > 0 {
			t.Errorf("uses %s, and asked the far proxy %d times", got, len(far.connects()))
		}
	})
}

func TestEndpointThatRefusesIsPassedOver(t *testing.T) {
	for _, code := range []int{http.StatusServiceUnavailable, http.StatusUnauthorized} {
		inLab(t, func(t *testing.T, l *lab) {
			l.serve(script{intercept: refuse(code, wire.ProxyStatus{})})
			l.serve(script{at: addr("192.0.2.3"), distance: 30 * time.Millisecond})
			l.config.Endpoints = []string{"192.0.2.1", "192.0.2.3"}
			l.up()
		})
	}
}

func TestWebProxyCarriesTheFallback(t *testing.T) {
	for _, source := range []string{"environment", "config"} {
		t.Run(source, func(t *testing.T) {
			const webProxy = "http://user:pass@web.example.net:3128"
			t.Setenv("NO_PROXY", "")
			t.Setenv("no_proxy", "")
			t.Setenv("HTTPS_PROXY", map[string]string{"environment": webProxy, "config": "http://192.0.2.99"}[source])
			inLab(t, func(t *testing.T, l *lab) {
				l.serve(script{})
				l.dropUDP(true)
				l.config.Endpoints = []string{labName}
				l.config.HTTPSProxy = map[string]string{"config": webProxy}[source]
				// Only the web proxy can resolve names outside.
				l.config.LookupHost = func(_ context.Context, network, host string) ([]netip.Addr, error) {
					if host == "web.example.net" && network == "ip4" {
						return []netip.Addr{addr("192.0.2.8")}, nil
					}
					return nil, &net.DNSError{Err: "no such host"}
				}
				listener := l.listenTCP("192.0.2.8:3128")
				go func() {
					conn, _ := listener.Accept()
					r, err := http.ReadRequest(bufio.NewReader(conn))
					if err != nil || r.Host != labName+":443" || r.Header.Get("Proxy-Authorization") == "" || r.Header.Get("Authorization") != "" {
						t.Errorf("the web proxy got %+v, %v", r, err)
					}
					onward, _ := l.dialTCP(t.Context(), "tcp", "192.0.2.1:443")
					fmt.Fprint(conn, "HTTP/1.1 200 OK\r\n\r\n")
					splice(conn, onward)
				}()
				l.up()
			})
		})
	}
}

func TestTransportInfoIsRefreshedOnlyWhileTrafficFlows(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		p := l.serve(script{})
		l.up()
		if wire.LatestTransportInfo(p.connects()[0].Header) == nil {
			t.Error("CONNECT has no Transport-Info")
		}
		first := l.Status().Proxy.Time
		l.within(2*refreshPeriod, "newer figures", func() bool { return l.flows() && l.Status().Proxy.Time.After(first) })
		if head := p.asked(true)[0]; head.Header.Get("Authorization") != "Bearer "+labToken || wire.LatestTransportInfo(head.Header) == nil {
			t.Errorf("HEAD has %v", head.Header)
		}
		if n := l.sockets.Load(); n != 1 {
			t.Errorf("%d sockets; HEAD belongs on the tunnel's connection", n)
		}

		time.Sleep(time.Minute)
		mile, heads := l.mile.Load(), len(p.asked(true))
		up, down := mile.Stats(netlab.Up).Offered, mile.Stats(netlab.Down).Offered
		const idle = 5 * time.Minute
		time.Sleep(idle)
		up, down = mile.Stats(netlab.Up).Offered-up, mile.Stats(netlab.Down).Offered-down
		if most := uint64(idle / (5 * time.Second)); up > most || down > most || len(p.asked(true)) != heads {
			t.Errorf("idle for %v: %d packets up, %d down, %d HEAD requests", idle, up, down, len(p.asked(true))-heads)
		}
		if s := l.Status(); s.Reconnects > 0 || !l.flows() {
			t.Errorf("the idle tunnel did not last: %+v", s)
		}
	})
}
