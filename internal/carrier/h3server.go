package carrier

import (
	"context"
	"crypto/sha256"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/tunnelctl/tunnelctl/internal/udp"
)

// ListenUDP opens the batching socket for ServeH3. control and warn may be nil.
func ListenUDP(ctx context.Context, address string,
	control func(network, address string, c syscall.RawConn) error, warn func(string),
) (net.PacketConn, error) {
	conn, err := udp.Listen(ctx, "udp", address, control, warn)
	if err != nil {
		return nil, err
	}
	return conn, nil
}

type h3Listener struct {
	server   *Server
	http     *http3.Server
	socket   *quic.Transport
	open     atomic.Int64
	draining atomic.Bool

	closing context.Context
	stop    func()
	done    chan struct{}
}

// ServeH3 serves HTTP/3 until Close, and closes pc.
func (s *Server) ServeH3(pc net.PacketConn) error {
	l := &h3Listener{server: s, done: make(chan struct{})}
	l.closing, l.stop = context.WithCancel(context.Background())
	l.http = &http3.Server{Handler: s.Handler, EnableDatagrams: true, MaxHeaderBytes: maxHeaderBytes}
	l.socket = &quic.Transport{
		Conn:                forQUIC(pc),
		ConnContext:         l.admit,
		VerifySourceAddress: func(net.Addr) bool { return s.Retry != nil && s.Retry() },
	}
	if s.ResetKey != [32]byte{} {
		l.socket.StatelessResetKey = new(quic.StatelessResetKey(s.ResetKey))
		l.socket.TokenGeneratorKey = new(quic.TokenGeneratorKey(sha256.Sum256(append(s.ResetKey[:], "retry"...))))
	}
	var conns sync.WaitGroup
	defer func() {
		l.stop()
		conns.Wait()
		closeSocket(l.socket)
		close(l.done)
	}()
	if err := s.add(l); err != nil {
		return err
	}
	config := quicConfig(s.QlogDir, s.Warn, func(ctx context.Context) *link {
		return ctx.Value(serverConnKey{}).(*h3ServerConn).link
	})
	config.MaxIncomingStreams = maxRequests
	// Accepting early sends SETTINGS with the handshake, which saves the client a
	// round trip. Requests still wait for its end: 0-RTT is off.
	incoming, err := l.socket.ListenEarly(http3.ConfigureTLSConfig(s.TLS), config)
	if err != nil {
		return err
	}
	for {
		conn, err := incoming.Accept(l.closing)
		if l.closing.Err() != nil {
			return http.ErrServerClosed
		}
		if err != nil {
			return err
		}
		conns.Go(func() { l.serve(conn) })
	}
}

func (l *h3Listener) admit(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
	if l.draining.Load() || !l.server.admits(int(l.open.Load()), addrPort(client.RemoteAddr)) {
		return nil, errors.New("refused")
	}
	l.open.Add(1)
	context.AfterFunc(ctx, func() { l.open.Add(-1) })
	return withServerConn(ctx, &h3ServerConn{h3Conn: h3Conn{link: newLink(true)}}), nil
}

// drain sends no GOAWAY: http3 keeps the control stream to itself.
func (l *h3Listener) drain() { l.draining.Store(true) }

func (l *h3Listener) close() error {
	l.stop()
	<-l.done
	return nil
}

type h3ServerConn struct {
	h3Conn
	mu      sync.Mutex
	tunnels int
	unused  *time.Timer
}

func (l *h3Listener) serve(conn *quic.Conn) {
	end := func() { closeConn(conn, http3.ErrCodeNoError, "") }
	defer end()
	c := conn.Context().Value(serverConnKey{}).(*h3ServerConn)
	c.h3Conn = newH3Conn(conn, c.link)
	c.unused = time.AfterFunc(tunnelTimeout, end)
	defer c.unused.Stop()
	raw, err := l.http.NewRawServerConn(conn)
	if err != nil {
		return
	}
	for {
		str, err := conn.AcceptStream(l.closing)
		if err != nil {
			return
		}
		d := c.link.open(str.StreamID())
		go func() {
			raw.HandleRequestStream(str)
			if d.close() { // RFC 9297, section 2
				cancelStream(str, http3.ErrCodeDatagramError)
			}
		}()
	}
}

func (*h3ServerConn) check(r *http.Request) (bool, error) {
	return r.Method == http.MethodConnect && r.Proto == protocolName, nil
}

func (c *h3ServerConn) accept(w http.ResponseWriter, r *http.Request) (Stream, error) {
	if err := c.waitSettings(r.Context()); err != nil {
		return nil, err
	}
	w.WriteHeader(http.StatusOK)
	streamer, ok := w.(http3.HTTPStreamer)
	if !ok {
		return nil, errors.New("the response writer is not the server's own")
	}
	str, err := streamer.HTTPStream()
	if err != nil {
		return nil, err
	}
	c.countTunnels(+1)
	return c.newStream(str, func() { c.countTunnels(-1) }), nil
}

func (c *h3ServerConn) countTunnels(change int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.tunnels += change; c.tunnels == 0 && c.quic.Context().Err() == nil {
		c.unused.Reset(tunnelTimeout)
	} else {
		c.unused.Stop()
	}
}
