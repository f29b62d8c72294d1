package carrier

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// ServeTLS serves HTTP/2 and HTTP/1.1 on a plain TCP listener until Close. It closes the listener.
func (s *Server) ServeTLS(plain net.Listener) error {
	l := &tcpListener{Listener: plain, server: s, conns: map[*tcpServerConn]struct{}{}, closed: make(chan struct{})}
	l.web = &http.Server{ // tunnelTimeout bounds the handshake and the header too
		Handler:        l,
		MaxHeaderBytes: maxHeaderBytes,
		// Strangers could flood the log with failed handshakes.
		ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelDebug),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, tcpConnKey{}, conn.(*tls.Conn).NetConn())
		},
	}
	err := enableH2(l.web)
	if err == nil {
		err = s.add(l)
	}
	if err != nil {
		_ = plain.Close()
		return err
	}
	if err = l.web.Serve(tls.NewListener(l, tlsForTCP(s.TLS))); errors.Is(err, http.ErrServerClosed) {
		<-l.closed // after Drain, tunnels are still being served
	}
	return err
}

// tlsForTCP offers our two protocols, also in a configuration chosen per client.
func tlsForTCP(base *tls.Config) *tls.Config {
	config := base.Clone()
	config.NextProtos = []string{alpnH2, alpnH1}
	if choose := base.GetConfigForClient; choose != nil {
		config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			chosen, err := choose(hello)
			if chosen == nil {
				return nil, err
			}
			return tlsForTCP(chosen), err
		}
	}
	return config
}

type tcpConnKey struct{}

// tcpListener admits connections and keeps track of them, which net/http
// stops doing once they are upgraded.
type tcpListener struct {
	net.Listener
	server *Server
	web    *http.Server
	closed chan struct{}

	mu    sync.Mutex
	conns map[*tcpServerConn]struct{} // nil once closed
}

func (l *tcpListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if admitted := l.admit(conn); admitted != nil {
			return admitted, nil
		}
		_ = conn.Close()
	}
}

func (l *tcpListener) admit(conn net.Conn) *tcpServerConn {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.conns == nil || !l.server.admits(len(l.conns), addrPort(conn.RemoteAddr())) {
		return nil
	}
	c := &tcpServerConn{Conn: conn, socket: newTCPSocket(conn), listener: l}
	c.idle = time.AfterFunc(tunnelTimeout, c.socket.abort)
	l.conns[c] = struct{}{}
	return c
}

// drain stops accepting and sends GOAWAY, without waiting for the tunnels.
func (l *tcpListener) drain() {
	expired, cancel := context.WithCancel(context.Background())
	cancel()
	_ = l.web.Shutdown(expired)
}

func (l *tcpListener) close() error {
	l.mu.Lock()
	conns := l.conns
	l.conns = nil
	l.mu.Unlock()
	if conns == nil {
		return nil
	}
	defer close(l.closed)
	for c := range conns {
		_ = c.Close()
	}
	return l.web.Close()
}

func (l *tcpListener) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.ProtoMajor == 1 {
		// Capsules sent ahead of a refused upgrade must not be read as a request.
		w.Header().Set("Connection", "close")
	}
	exchange := &tcpExchange{conn: r.Context().Value(tcpConnKey{}).(*tcpServerConn), h1: r.ProtoMajor == 1}
	defer exchange.finish()
	l.server.Handler.ServeHTTP(w, r.WithContext(withServerConn(r.Context(), exchange)))
}

// tcpServerConn is an admitted connection, beneath TLS.
type tcpServerConn struct {
	net.Conn
	socket   tcpSocket
	listener *tcpListener
	idle     *time.Timer // runs while there is no tunnel
	tunnels  int         // under listener.mu
}

func (c *tcpServerConn) Close() error {
	c.listener.mu.Lock()
	delete(c.listener.conns, c)
	c.idle.Stop()
	c.listener.mu.Unlock()
	return c.Conn.Close()
}

func (c *tcpServerConn) addTunnels(n int) {
	c.listener.mu.Lock()
	defer c.listener.mu.Unlock()
	c.tunnels += n
	if _, open := c.listener.conns[c]; open && c.tunnels == 0 {
		c.idle.Reset(tunnelTimeout)
	} else {
		c.idle.Stop()
	}
}

// tcpExchange is one request. It ends the request's tunnel when the handler returns.
type tcpExchange struct {
	conn   *tcpServerConn
	h1     bool
	stream Stream
}

func (e *tcpExchange) Info() wire.TransportInfo {
	if e.h1 {
		return e.conn.socket.info(alpnH1)
	}
	return e.conn.socket.info(alpnH2)
}

func (e *tcpExchange) check(r *http.Request) (bool, error) {
	if e.h1 {
		return checkH1(r)
	}
	return checkH2(r)
}

func (e *tcpExchange) accept(w http.ResponseWriter, r *http.Request) (_ Stream, err error) {
	if e.h1 {
		e.stream, err = acceptH1(w, e.conn)
	} else {
		e.stream, err = acceptH2(w, r, e.conn.socket)
	}
	if err != nil {
		return nil, err
	}
	e.conn.addTunnels(1)
	return e.stream, nil
}

func (e *tcpExchange) finish() {
	if e.stream != nil {
		e.stream.Close(Done)
		e.conn.addTunnels(-1)
	}
}
