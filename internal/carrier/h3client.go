package carrier

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"sync"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/tunnelctl/tunnelctl/internal/udp"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

const (
	// maxSockets bounds a connection's migrations: quic-go ends a connection when
	// any transport that it has used is closed, so each stays until the end.
	maxSockets = 16
	// maxInterim bounds the 1xx responses before the final one.
	maxInterim = 8
)

type h3Client struct {
	h3Conn
	dialer *Dialer
	http   *http3.RawClientConn

	mu      sync.Mutex
	sockets []*quic.Transport
	path    *quic.Path // in use, unless that is the first
	local   netip.AddrPort
	closed  bool
}

// DialH3 makes an HTTP/3 connection.
func (d *Dialer) DialH3(ctx context.Context, remote netip.AddrPort) (Conn, error) {
	remote = netip.AddrPortFrom(remote.Addr().Unmap(), remote.Port())
	socket, err := d.openSocket(ctx, remote)
	if err != nil {
		return nil, err
	}
	tlsConfig := d.TLS.Clone()
	tlsConfig.NextProtos = []string{http3.NextProtoH3}
	l := newLink(false)
	config := quicConfig(d.QlogDir, d.Warn, func(context.Context) *link { return l })
	config.KeepAlivePeriod = keepAlive

	ctx, stop := untilWriteFails(ctx, socket)
	defer stop()
	conn, err := socket.Dial(ctx, net.UDPAddrFromAddrPort(remote), tlsConfig, config)
	if err != nil {
		closeSocket(socket)
		return nil, err
	}
	transport := &http3.Transport{EnableDatagrams: true, DisableCompression: true, MaxResponseHeaderBytes: maxHeaderBytes}
	return &h3Client{
		h3Conn: newH3Conn(conn, l), dialer: d, http: transport.NewRawClientConn(conn), sockets: []*quic.Transport{socket},
		local: addrPort(socket.Conn.LocalAddr()),
	}, nil
}

func (d *Dialer) openSocket(ctx context.Context, remote netip.AddrPort) (*quic.Transport, error) {
	var pc net.PacketConn
	var err error
	switch {
	case d.ListenPacket != nil:
		pc, err = d.ListenPacket(ctx, remote)
	case remote.Addr().Is4():
		pc, err = udp.Listen(ctx, "udp4", ":0", d.Control, d.Warn)
	default:
		pc, err = udp.Listen(ctx, "udp6", ":0", d.Control, d.Warn)
	}
	if err != nil {
		return nil, err
	}
	return &quic.Transport{Conn: forQUIC(pc)}, nil
}

func closeSocket(t *quic.Transport) {
	_ = t.Close()
	_ = t.Conn.Close()
}

// untilWriteFails ends an attempt on a new socket as soon as the kernel says
// that it cannot work, as when there is no route.
func untilWriteFails(ctx context.Context, t *quic.Transport) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	if socket, ok := t.Conn.(*udp.Conn); ok {
		go func() {
			select {
			case err := <-socket.Failures():
				cancel(err)
			case <-ctx.Done():
			}
		}()
	}
	return ctx, func() { cancel(nil) }
}

func (c *h3Client) Connect(ctx context.Context, u *url.URL, h http.Header) (Stream, *http.Response, error) {
	if err := c.waitSettings(ctx); err != nil {
		return nil, nil, err
	}
	if !c.peer.extendedConnect {
		return nil, nil, errors.New("the server does not offer Extended CONNECT, so it is no CONNECT-IP proxy")
	}
	req := newRequest(http.MethodConnect, u, h)
	req.Proto = protocolName
	wire.SetFlag(req.Header, wire.HeaderCapsuleProtocol)
	str, d, resp, err := c.roundTrip(ctx, req)
	if err != nil {
		return nil, nil, err
	}
	if err := checkConnectResponse(resp); err != nil {
		d.close()
		if errors.Is(err, wire.ErrMalformed) {
			cancelStream(str, http3.ErrCodeMessageError)
		} else {
			cancelStream(str, http3.ErrCodeRequestCanceled)
		}
		return nil, resp, err
	}
	return c.newStream(str, func() {}), resp, nil
}

func (c *h3Client) Head(ctx context.Context, u *url.URL, h http.Header) (*http.Response, error) {
	str, d, resp, err := c.roundTrip(ctx, newRequest(http.MethodHead, u, h))
	if err != nil {
		return nil, err
	}
	if d.close() {
		cancelStream(str, http3.ErrCodeDatagramError)
	}
	str.CancelRead(quic.StreamErrorCode(http3.ErrCodeNoError))
	return resp, nil
}

func newRequest(method string, u *url.URL, h http.Header) *http.Request {
	req := &http.Request{Method: method, URL: u, Host: u.Host, Header: http.Header{}}
	maps.Copy(req.Header, h)
	return req
}

// roundTrip returns the final response's header, with its stream still open.
func (c *h3Client) roundTrip(ctx context.Context, req *http.Request) (*http3.RequestStream, *Datagrams, *http.Response, error) {
	str, err := c.http.OpenRequestStream(ctx)
	if err != nil {
		return nil, nil, nil, err
	}
	d := c.link.open(str.StreamID())
	stop := context.AfterFunc(ctx, func() { cancelStream(str, http3.ErrCodeRequestCanceled) })
	resp, err := exchange(str, req)
	if !stop() {
		err = context.Cause(ctx)
	}
	if err != nil {
		d.close()
		cancelStream(str, http3.ErrCodeRequestCanceled)
		return nil, nil, nil, err
	}
	resp.Body = http.NoBody
	return str, d, resp, nil
}

func exchange(str *http3.RequestStream, req *http.Request) (*http.Response, error) {
	if err := str.SendRequestHeader(req); err != nil {
		return nil, err
	}
	if req.Method != http.MethodConnect {
		_ = str.Close()
	}
	for range maxInterim {
		if resp, err := str.ReadResponse(); err != nil || resp.StatusCode >= http.StatusOK {
			return resp, err
		}
	}
	return nil, errors.New("too many interim responses")
}

// Migrate validates a path from a new socket and moves to it (RFC 9000, section 9).
func (c *h3Client) Migrate(ctx context.Context) error {
	socket, err := c.addSocket(ctx)
	if err != nil {
		return err
	}
	path, err := c.quic.AddPath(socket)
	if err != nil {
		return err
	}
	ctx, stop := untilWriteFails(ctx, socket)
	defer stop()
	defer context.AfterFunc(c.quic.Context(), stop)()
	if err = path.Probe(ctx); err == nil {
		err = path.Switch()
	}
	if err == nil {
		c.mu.Lock()
		path, c.path, c.local = c.path, path, addrPort(socket.Conn.LocalAddr())
		c.mu.Unlock()
	}
	if path != nil {
		_ = path.Close() // frees a connection ID for the next move
	}
	return err
}

func (c *h3Client) addSocket(ctx context.Context) (*quic.Transport, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, net.ErrClosed
	}
	if len(c.sockets) == maxSockets {
		return nil, fmt.Errorf("this connection has moved %d times; dial again", maxSockets-1)
	}
	socket, err := c.dialer.openSocket(ctx, c.RemoteAddr())
	if err == nil {
		c.sockets = append(c.sockets, socket)
	}
	return socket, err
}

func (c *h3Client) LocalAddr() netip.AddrPort {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.local
}

func (c *h3Client) Draining() <-chan struct{} { return c.peer.goAway }

func (c *h3Client) Close() error {
	closeConn(c.quic, http3.ErrCodeNoError, "")
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, socket := range c.sockets {
		closeSocket(socket)
	}
	c.sockets, c.closed = nil, true
	return nil
}
