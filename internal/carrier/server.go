package carrier

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/wire"
)

const (
	defaultMaxConns = 8192
	// tunnelTimeout is how long a connection may stay open without a tunnel.
	tunnelTimeout = 10 * time.Second
)

// Server answers requests over all three HTTP versions. Set its fields before
// calling any method.
type Server struct {
	TLS *tls.Config
	// Handler gets every request. For a tunnel it calls Accept, and returns when
	// the tunnel has ended.
	Handler http.Handler
	// ResetKey keys stateless resets and Retry tokens. If it is kept across a
	// restart, clients of the old process learn of its end at once.
	ResetKey [32]byte
	// Admit, if not nil, is asked about each new connection, after any Retry.
	Admit func(remote netip.AddrPort) bool
	// Retry, if not nil, says whether a QUIC client must prove its address first.
	Retry func() bool
	// MaxConns bounds the open connections of each listener. Zero means 8192.
	MaxConns int
	// QlogDir, if not empty, gets a qlog file for each QUIC connection.
	QlogDir string
	// Warn, if not nil, is told of a fallback that the operator should know about.
	Warn func(string)

	mu        sync.Mutex
	listeners []listener
	stopped   bool
}

// listener is one running ServeH3 or ServeTLS.
type listener interface {
	drain()
	close() error
}

// add puts l under Drain and Close, or fails if either was called.
func (s *Server) add(l listener) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return http.ErrServerClosed
	}
	s.listeners = append(s.listeners, l)
	return nil
}

func (s *Server) stop() []listener {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopped = true
	return s.listeners
}

// admits says whether a listener that has that many open connections takes one more.
func (s *Server) admits(open int, remote netip.AddrPort) bool {
	return open < cmp.Or(s.MaxConns, defaultMaxConns) && (s.Admit == nil || s.Admit(remote))
}

// Drain refuses new connections, and leaves open tunnels running.
func (s *Server) Drain() {
	for _, l := range s.stop() {
		l.drain()
	}
}

// Close ends every connection. The Serve methods then return http.ErrServerClosed.
func (s *Server) Close() error {
	var err error
	for _, l := range s.stop() {
		err = errors.Join(err, l.close())
	}
	return err
}

// serverConn is the connection that a request came on. It travels in the
// request's context.
type serverConn interface {
	check(*http.Request) (isConnectIP bool, err error)
	accept(http.ResponseWriter, *http.Request) (Stream, error)
	Info() wire.TransportInfo
}

type serverConnKey struct{}

func withServerConn(ctx context.Context, c serverConn) context.Context {
	return context.WithValue(ctx, serverConnKey{}, c)
}

func serverConnOf(r *http.Request) serverConn {
	return r.Context().Value(serverConnKey{}).(serverConn)
}

// CheckRequest says whether a request given to the Handler asks for a tunnel.
// An error means that it does but is malformed, and should be answered with 400.
func CheckRequest(r *http.Request) (isConnectIP bool, err error) {
	if isConnectIP, err = serverConnOf(r).check(r); isConnectIP && err == nil {
		err = wire.CheckCapsuleHeaders(r.Header)
	}
	return isConnectIP, err
}

// Accept grants a tunnel, answering with the fields already in w.Header().
func Accept(w http.ResponseWriter, r *http.Request) (Stream, error) {
	wire.SetFlag(w.Header(), wire.HeaderCapsuleProtocol)
	return serverConnOf(r).accept(w, r)
}

// RequestInfo returns this end's figures for the connection that r came on.
func RequestInfo(r *http.Request) wire.TransportInfo { return serverConnOf(r).Info() }
