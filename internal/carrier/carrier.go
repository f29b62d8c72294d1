// Package carrier moves the capsules and datagrams of a CONNECT-IP request over
// HTTP/3, HTTP/2 or HTTP/1.1. It hides quic-go and the sockets from the tunnel.
package carrier

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"syscall"

	"github.com/tunnelctl/tunnelctl/internal/wire"
)

const (
	// protocolName is the upgrade token of RFC 9484, section 4.
	protocolName = "connect-ip"
	// maxHeaderBytes bounds the header section of a request or response.
	maxHeaderBytes = 16 << 10
)

// Transport is an HTTP version.
type Transport uint8

// The transports, in order of preference.
const (
	H3 Transport = iota
	H2
	H1
)

func (t Transport) String() string { return [...]string{"h3", "h2", "h1"}[t] }

// Reason tells the peer why a stream ends.
type Reason uint8

// The reasons.
const (
	Done       Reason = iota // a clean end
	Malformed                // the peer broke the protocol
	Overloaded               // the peer went past a limit
)

// Stream is one accepted CONNECT-IP request. Read and Write move capsule bytes;
// Write sends at once, and blocks under back-pressure.
type Stream interface {
	io.ReadWriter
	Transport() Transport
	// Datagrams is nil over TCP, and if the peer has no HTTP/3 datagrams.
	Datagrams() *Datagrams
	// Info returns this end's current figures.
	Info() wire.TransportInfo
	RemoteAddr() netip.AddrPort
	// Close unblocks Read and Write. Only the first call has an effect.
	Close(Reason)
}

// Conn is a client's connection, with its handshake done.
type Conn interface {
	// Connect opens a tunnel; ctx bounds only the request. A refusal comes back
	// as the response and a *StatusError.
	Connect(ctx context.Context, u *url.URL, h http.Header) (Stream, *http.Response, error)
	// Head makes a HEAD request on this connection. HTTP/1.1 cannot, and
	// returns errors.ErrUnsupported.
	Head(ctx context.Context, u *url.URL, h http.Header) (*http.Response, error)
	// Migrate moves to a fresh socket. TCP cannot, and returns errors.ErrUnsupported.
	Migrate(ctx context.Context) error
	Transport() Transport
	Info() wire.TransportInfo
	LocalAddr() netip.AddrPort
	RemoteAddr() netip.AddrPort
	// Draining is closed once the server has sent GOAWAY.
	Draining() <-chan struct{}
	Close() error
}

// StatusError is a proxy's refusal.
type StatusError struct {
	Code        int
	ProxyStatus string // printable; empty if the proxy gave no reason
}

func (e *StatusError) Error() string {
	s := fmt.Sprintf("the proxy answered %d %s", e.Code, http.StatusText(e.Code))
	if e.ProxyStatus != "" {
		s += " (" + e.ProxyStatus + ")"
	}
	return s
}

func refusal(resp *http.Response) *StatusError {
	e := &StatusError{Code: resp.StatusCode}
	if status, ok := wire.ParseProxyStatus(resp.Header); ok {
		e.ProxyStatus = status.String()
	}
	return e
}

// checkConnectResponse judges the answer to an Extended CONNECT (RFC 9484,
// section 4.5; RFC 9297, section 3.2).
func checkConnectResponse(resp *http.Response) error {
	switch code := resp.StatusCode; {
	case code/100 != 2:
		return refusal(resp)
	case code == http.StatusNoContent || code == http.StatusResetContent || code == http.StatusPartialContent:
		return fmt.Errorf("%w: status %d cannot start the Capsule Protocol", wire.ErrMalformed, code)
	}
	return wire.CheckCapsuleHeaders(resp.Header)
}

// Dialer makes a client's connections.
type Dialer struct {
	// TLS needs a ServerName or its own verification. NextProtos is set here.
	TLS *tls.Config
	// Control, if not nil, marks or binds each socket.
	Control func(network, address string, c syscall.RawConn) error
	// ListenPacket, if not nil, stands in for UDP sockets.
	ListenPacket func(ctx context.Context, remote netip.AddrPort) (net.PacketConn, error)
	// DialTCP, if not nil, stands in for TCP sockets.
	DialTCP func(ctx context.Context, network, address string) (net.Conn, error)
	// QlogDir, if not empty, gets a qlog file for each QUIC connection.
	QlogDir string
	// Warn, if not nil, is told of a fallback that the user should know about.
	Warn func(string)
}

// addrPort converts a socket's address. An IPv4-mapped address becomes IPv4.
func addrPort(a net.Addr) netip.AddrPort {
	ip, ok := a.(interface{ AddrPort() netip.AddrPort })
	if !ok {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(ip.AddrPort().Addr().Unmap(), ip.AddrPort().Port())
}
