package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/http/httpproxy"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/invite"
)

// maxAddresses bounds the addresses of one name that are tried.
const maxAddresses = 8

// An endpoint is one way to the proxy, and what came of trying it.
type endpoint struct {
	hostPort string
	webProxy *url.URL // nil if TCP goes direct

	addrs     []netip.Addr
	lookupErr error
	udp, tcp  answer
}

// An answer is what one handshake showed.
type answer struct {
	err    error
	remote string
	took   time.Duration
	name   string              // that the certificate should have
	chain  []*x509.Certificate // not verified
	ahead  *time.Duration      // how far our clock is ahead of the server's Date, if it sent one
}

// hostPortOf returns the HOST:PORT of an endpoint, which may be a URI template.
func hostPortOf(text string) string {
	if _, rest, ok := strings.Cut(text, "://"); ok {
		text, _, _ = strings.Cut(rest, "/")
	}
	hostPort, err := invite.ParseEndpoint(text)
	if err != nil {
		return text
	}
	return hostPort
}

// probe resolves an endpoint and shakes hands with it over UDP and TCP. It sends no credentials.
func probe(ctx context.Context, cfg client.Config, text string) *endpoint {
	ep := &endpoint{hostPort: hostPortOf(text)}
	web := httpproxy.FromEnvironment()
	if cfg.HTTPSProxy != "" {
		web = &httpproxy.Config{HTTPSProxy: cfg.HTTPSProxy}
	}
	ep.webProxy, _ = web.ProxyFunc()(&url.URL{Scheme: "https", Host: ep.hostPort}) // the client reports a bad one
	host, portText, _ := net.SplitHostPort(ep.hostPort)
	port, _ := strconv.ParseUint(portText, 10, 16)

	lookupCtx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	ep.addrs, ep.lookupErr = net.DefaultResolver.LookupNetIP(lookupCtx, "ip", host)
	var direct []string
	for i, addr := range ep.addrs {
		if ep.addrs[i] = addr.Unmap(); i < maxAddresses {
			direct = append(direct, netip.AddrPortFrom(ep.addrs[i], uint16(port)).String())
		}
	}
	overTCP := direct
	if ep.webProxy != nil {
		overTCP = []string{ep.hostPort}
	}
	name := cmp.Or(cfg.SNI, host)
	var wg sync.WaitGroup
	wg.Go(func() {
		ep.udp = firstAnswer(ctx, name, direct, func(ctx context.Context, d *carrier.Dialer, remote string) (carrier.Conn, error) {
			return d.DialH3(ctx, netip.MustParseAddrPort(remote))
		})
	})
	wg.Go(func() {
		ep.tcp = firstAnswer(ctx, name, overTCP, func(ctx context.Context, d *carrier.Dialer, remote string) (carrier.Conn, error) {
			return d.DialTLS(ctx, carrier.H2, remote, ep.webProxy)
		})
	})
	wg.Wait()
	return ep
}

type handshake func(ctx context.Context, d *carrier.Dialer, remote string) (carrier.Conn, error)

var errNoAddress = errors.New("no address")

// firstAnswer tries all remotes at once. If none answers, it returns the failure that got furthest.
func firstAnswer(ctx context.Context, name string, remotes []string, dial handshake) answer {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	answers := make(chan answer, len(remotes))
	for _, remote := range remotes {
		go func() { answers <- greet(ctx, name, remote, dial) }()
	}
	best := answer{err: errNoAddress}
	for range remotes {
		a := <-answers
		if a.err == nil {
			return a
		}
		if errors.Is(best.err, errNoAddress) || noRoute(best.err) {
			best = a
		}
	}
	return best
}

func noRoute(err error) bool {
	return errors.Is(err, syscall.ENETUNREACH) || errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.EAFNOSUPPORT)
}

// greet takes whatever certificate it is shown, and asks the time. Both serve
// only to explain a verdict, which is the client's.
func greet(ctx context.Context, name, remote string, dial handshake) answer {
	var chain atomic.Pointer[[]*x509.Certificate]
	start := time.Now()
	conn, err := dial(ctx, &carrier.Dialer{TLS: &tls.Config{
		ServerName: name, InsecureSkipVerify: true,
		VerifyConnection: func(s tls.ConnectionState) error {
			chain.Store(&s.PeerCertificates)
			return nil
		},
	}}, remote)
	a := answer{err: err, remote: remote, took: time.Since(start), name: name}
	if shown := chain.Load(); shown != nil {
		a.chain, a.err = *shown, nil // it did answer, even if it then wanted a certificate of ours
	}
	if err != nil {
		return a
	}
	defer conn.Close()
	_, port, _ := net.SplitHostPort(remote)
	if response, err := conn.Head(ctx, &url.URL{Scheme: "https", Host: net.JoinHostPort(name, port), Path: "/"}, nil); err == nil {
		if date, err := http.ParseTime(response.Header.Get("Date")); err == nil {
			a.ahead = new(time.Since(date))
		}
	}
	return a
}
