//nolint:staticcheck // x/net's HTTP/2 is deprecated in favour of net/http's, which cannot send :protocol
package carrier

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http2"

	"github.com/tunnelctl/tunnelctl/internal/wire"
)

const (
	// h2Window lets 1 Gbit/s flow over a round trip of 60 ms. It costs memory
	// only while a tunnel is not being read.
	h2Window = 8 << 20
	// h2FrameSize fits a whole batch of packets in one frame.
	h2FrameSize = 64 << 10

	h2ProtocolField = ":protocol"
)

var errNoExtendedConnect = errors.New("the server's HTTP/2 lacks Extended CONNECT")

// h2Config holds the limits of both ends.
func h2Config() *http.HTTP2Config {
	return &http.HTTP2Config{
		MaxConcurrentStreams:          100,
		MaxReadFrameSize:              h2FrameSize,
		MaxReceiveBufferPerConnection: h2Window,
		MaxReceiveBufferPerStream:     h2Window,
	}
}

// h2Conn is a client's HTTP/2 connection.
type h2Conn struct {
	tcpSocket
	link     *h2Link
	client   *http2.ClientConn
	draining chan struct{}
	drain    sync.Once
}

// newH2Conn waits for the server's SETTINGS, as RFC 8441 §3 requires before a request.
func newH2Conn(ctx context.Context, socket tcpSocket, secure net.Conn) (Conn, error) {
	c := &h2Conn{tcpSocket: socket, link: &h2Link{Conn: secure, settled: make(chan error, 1)}, draining: make(chan struct{})}
	err := socket.within(ctx, func() error {
		// Only a net/http Transport can carry the window sizes.
		transport, err := http2.ConfigureTransports(&http.Transport{HTTP2: h2Config(), DisableCompression: true})
		if err != nil {
			return err
		}
		transport.ConnPool, transport.MaxHeaderListSize = c, maxHeaderBytes
		if c.client, err = transport.NewClientConn(c.link); err != nil {
			return err
		}
		return <-c.link.settled
	})
	if err != nil {
		return nil, err
	}
	return c, nil
}

// GetClientConn and MarkDead make c its own pool, which is how it hears of a GOAWAY.
func (c *h2Conn) GetClientConn(*http.Request, string) (*http2.ClientConn, error) {
	return c.client, nil
}

func (c *h2Conn) MarkDead(*http2.ClientConn) {
	if !c.link.broken.Load() {
		c.drain.Do(func() { close(c.draining) })
	}
}

func (*h2Conn) Transport() Transport        { return H2 }
func (c *h2Conn) Info() wire.TransportInfo  { return c.info(alpnH2) }
func (c *h2Conn) Draining() <-chan struct{} { return c.draining }
func (c *h2Conn) Close() error              { return c.close() }

func (c *h2Conn) Head(ctx context.Context, u *url.URL, header http.Header) (*http.Response, error) {
	response, err := c.client.RoundTrip(newRequest(http.MethodHead, u, header).WithContext(ctx))
	if err != nil {
		return nil, err
	}
	return response, response.Body.Close()
}

// Connect sends an Extended CONNECT, and aborts it unless the answer is a proper success (RFC 9484 §4.4, §4.5).
func (c *h2Conn) Connect(ctx context.Context, u *url.URL, header http.Header) (Stream, *http.Response, error) {
	body, pipe := io.Pipe()
	request := newRequest(http.MethodConnect, u, header)
	request.Body, request.ContentLength = body, -1
	wire.SetFlag(request.Header, wire.HeaderCapsuleProtocol)
	request.Header.Set(h2ProtocolField, protocolName)

	// The request's context outlives ctx: it lasts as long as the stream.
	life, cancel := context.WithCancel(context.WithoutCancel(ctx))
	s := &h2Stream{tcpSocket: c.tcpSocket, pipe: pipe, cancel: cancel, sent: make(chan struct{})}
	life = httptrace.WithClientTrace(life, &httptrace.ClientTrace{WroteRequest: func(httptrace.WroteRequestInfo) { close(s.sent) }})
	stop := context.AfterFunc(ctx, cancel)
	response, err := c.client.RoundTrip(request.WithContext(life))
	if err == nil {
		s.body, response.Body = response.Body, http.NoBody
		err = checkConnectResponse(response)
	}
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		s.Close(Malformed)
		return nil, response, err
	}
	return s, response, nil
}

// h2Stream is a client's end of a tunnel.
type h2Stream struct {
	tcpSocket
	body    io.ReadCloser
	pipe    *io.PipeWriter
	cancel  context.CancelFunc
	sent    chan struct{} // closed once the request body has ended
	closing sync.Once
}

func (s *h2Stream) Read(b []byte) (int, error)  { return s.body.Read(b) }
func (s *h2Stream) Write(b []byte) (int, error) { return s.pipe.Write(b) }
func (*h2Stream) Transport() Transport          { return H2 }
func (*h2Stream) Datagrams() *Datagrams         { return nil }
func (s *h2Stream) Info() wire.TransportInfo    { return s.info(alpnH2) }

// Close resets the stream, after an END_STREAM if the end is clean.
func (s *h2Stream) Close(reason Reason) {
	s.closing.Do(func() {
		if reason == Done {
			_ = s.pipe.Close()
			select {
			case <-s.sent:
			case <-time.After(closeGrace):
			}
		}
		s.pipe.CloseWithError(net.ErrClosed)
		s.cancel()
		if s.body != nil {
			// This unblocks Read at once, but may then wait for a stalled connection.
			go func() { _ = s.body.Close() }()
		}
	})
}

// An h2Link tells what the HTTP/2 client keeps to itself: whether the server
// has Extended CONNECT, and whether the connection has failed.
type h2Link struct {
	net.Conn
	reader  io.Reader
	settled chan error
	broken  atomic.Bool
}

func (l *h2Link) Read(b []byte) (int, error) {
	if l.reader == nil {
		var preface bytes.Buffer
		l.settled <- checkH2Settings(io.TeeReader(l.Conn, &preface))
		l.reader = io.MultiReader(&preface, l.Conn)
	}
	n, err := l.reader.Read(b)
	if err != nil {
		l.broken.Store(true)
	}
	return n, err
}

func checkH2Settings(r io.Reader) error {
	framer := http2.NewFramer(nil, r)
	framer.SetMaxReadFrameSize(h2FrameSize)
	frame, err := framer.ReadFrame()
	if err != nil {
		return fmt.Errorf("reading the HTTP/2 settings: %w", err)
	}
	if settings, ok := frame.(*http2.SettingsFrame); ok {
		if enabled, _ := settings.Value(http2.SettingEnableConnectProtocol); enabled == 1 {
			return nil
		}
	}
	return errNoExtendedConnect
}
