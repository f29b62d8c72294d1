package carrier

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/net/http2"

	"github.com/tunnelctl/tunnelctl/internal/carrier/xconnect"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

func init() { xconnect.Restore() }

// enableH2 gives server the HTTP/2 implementation that xconnect has prepared.
func enableH2(server *http.Server) error {
	server.HTTP2 = h2Config()
	return http2.ConfigureServer(server, nil) //nolint:staticcheck // net/http's own has no Extended CONNECT
}

// checkH2 is CheckRequest for HTTP/2.
func checkH2(r *http.Request) (bool, error) {
	if r.Header.Get(h2ProtocolField) != protocolName {
		return false, nil
	}
	// The server has refused an empty :path, and does not show :scheme.
	if r.Method != http.MethodConnect || r.Host == "" {
		return true, fmt.Errorf("%w request: it must be a CONNECT with an :authority", wire.ErrMalformed)
	}
	return true, nil
}

func acceptH2(w http.ResponseWriter, r *http.Request, socket tcpSocket) (Stream, error) {
	s := &h2ServerStream{tcpSocket: socket, ReadCloser: r.Body, w: w, steer: http.NewResponseController(w)}
	s.idle = make(chan struct{}, 1)
	s.idle <- struct{}{}
	w.WriteHeader(http.StatusOK)
	if err := s.steer.Flush(); err != nil {
		return nil, err
	}
	return s, nil
}

// h2ServerStream is a proxy's end of a tunnel. Its ResponseWriter must not be
// touched once the handler has returned, so Close waits for any Write.
type h2ServerStream struct {
	tcpSocket
	io.ReadCloser
	w     http.ResponseWriter
	steer *http.ResponseController

	idle    chan struct{} // holds a token between writes; Close takes it and closes this
	closing sync.Once
}

func (*h2ServerStream) Transport() Transport       { return H2 }
func (*h2ServerStream) Datagrams() *Datagrams      { return nil }
func (s *h2ServerStream) Info() wire.TransportInfo { return s.info(alpnH2) }

func (s *h2ServerStream) Write(b []byte) (int, error) {
	if _, open := <-s.idle; !open {
		return 0, net.ErrClosed
	}
	defer func() { s.idle <- struct{}{} }()
	n, err := s.w.Write(b)
	if err != nil {
		return n, err
	}
	return n, s.steer.Flush()
}

// Close resets the stream unless the end is clean; END_STREAM then follows when the handler returns.
func (s *h2ServerStream) Close(reason Reason) {
	s.closing.Do(func() {
		_ = s.ReadCloser.Close()
		// A write deadline is a handler's only way to reset its stream. The
		// reset frees a Write that waits for flow control.
		deadline := time.Unix(1, 0)
		if reason == Done {
			deadline = time.Now().Add(closeGrace)
		}
		_ = s.steer.SetWriteDeadline(deadline)
		// Only closing the socket frees a Write that waits for TCP.
		defer time.AfterFunc(2*closeGrace, s.abort).Stop()
		<-s.idle
		close(s.idle)
	})
}
