package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
)

// dialTimeout bounds the lookup and handshake of one connection.
const dialTimeout = 5 * time.Second

// A dialer makes connections that stay outside the tunnel.
type dialer struct {
	plan     *plan
	host     host
	resolver *resolver
	warn     func(string)
}

// A link is a connection to a verified proxy.
type link struct {
	carrier.Conn
	endpoint *endpoint
	// certificateAsked matters after the handshake too: TLS 1.3 refuses a
	// client's certificate only when the client thinks that it is done.
	certificateAsked *atomic.Bool
}

func newDialer(p *plan, h host, warn func(string)) *dialer {
	r := &resolver{lookup: p.LookupHost, last: map[string]netip.Addr{}}
	if r.lookup == nil {
		r.lookup = h.lookup
	}
	return &dialer{plan: p, host: h, resolver: r, warn: warn}
}

// dial connects to e. Its errors are explained.
func (d *dialer) dial(ctx context.Context, e *endpoint, t carrier.Transport) (l link, err error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	l = link{endpoint: e, certificateAsked: new(atomic.Bool)}
	config := d.plan.tls.Clone()
	config.ServerName = cmp.Or(config.ServerName, strings.TrimSuffix(e.host, "."))
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		l.certificateAsked.Store(true)
		return &d.plan.identity, nil
	}
	if t == carrier.H3 {
		l.Conn, err = raceAddresses(ctx, d.resolver, e.host, func(ctx context.Context, addr netip.Addr) (carrier.Conn, error) {
			return d.dialQUIC(ctx, netip.AddrPortFrom(addr, e.port), config)
		})
	} else {
		l.Conn, err = (&carrier.Dialer{TLS: config, DialTCP: d.dialTCP}).DialTLS(ctx, t, e.String(), e.webProxy)
	}
	if err != nil {
		return link{}, l.explain(err)
	}
	return l, nil
}

func (l link) explain(err error) error { return explain(l.endpoint, err, l.certificateAsked.Load()) }

func (d *dialer) dialQUIC(ctx context.Context, remote netip.AddrPort, config *tls.Config) (carrier.Conn, error) {
	quic := &carrier.Dialer{
		TLS: config, ListenPacket: d.plan.ListenPacket, QlogDir: d.plan.QlogDir, Warn: d.warn,
		// The socket is not connected, so the address that it would name is its own.
		Control: func(network, _ string, c syscall.RawConn) error { return d.host.control(network, remote.String(), c) },
	}
	return quic.DialH3(ctx, remote)
}

// dialTCP connects to the proxy, or to the web proxy on the way there.
func (d *dialer) dialTCP(ctx context.Context, network, address string) (net.Conn, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	dial := d.plan.DialTCP
	if dial == nil {
		dial = (&net.Dialer{Control: d.host.control}).DialContext
	}
	return raceAddresses(ctx, d.resolver, host, func(ctx context.Context, addr netip.Addr) (net.Conn, error) {
		return dial(ctx, network, net.JoinHostPort(addr.String(), port))
	})
}

// source returns the address that a new socket would send to remote from, or
// the zero Addr if there is no route. It sends nothing. known is false where
// sockets are stood in for.
func (d *dialer) source(remote netip.AddrPort) (addr netip.Addr, known bool) {
	if d.plan.ListenPacket != nil || d.plan.DialTCP != nil {
		return netip.Addr{}, false
	}
	conn, err := (&net.Dialer{Control: d.host.control}).Dial("udp", remote.String())
	if err != nil {
		return netip.Addr{}, true
	}
	defer conn.Close()
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), true
}
