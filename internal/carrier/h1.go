package carrier

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// h1Conn is a client's HTTP/1.1 connection, good for one request.
type h1Conn struct {
	tcpSocket
	secure net.Conn
	used   atomic.Bool
}

func (*h1Conn) Transport() Transport       { return H1 }
func (c *h1Conn) Info() wire.TransportInfo { return c.info(alpnH1) }
func (*h1Conn) Draining() <-chan struct{}  { return nil } // HTTP/1.1 has no GOAWAY
func (c *h1Conn) Close() error             { return c.close() }

func (*h1Conn) Head(context.Context, *url.URL, http.Header) (*http.Response, error) {
	return nil, errors.ErrUnsupported
}

// Connect asks for an upgrade, and closes the connection unless it gets a proper one (RFC 9484 §4.2, §4.3).
func (c *h1Conn) Connect(ctx context.Context, u *url.URL, header http.Header) (Stream, *http.Response, error) {
	if c.used.Swap(true) {
		return nil, nil, errors.New("an HTTP/1.1 connection carries only one tunnel")
	}
	request := newRequest(http.MethodGet, u, header)
	wire.SetFlag(request.Header, wire.HeaderCapsuleProtocol)
	setUpgrade(request.Header)
	var response *http.Response
	var early []byte
	err := c.within(ctx, func() (err error) {
		if response, early, err = exchangeH1(c.secure, request); err != nil {
			return err
		}
		if response.StatusCode != http.StatusSwitchingProtocols {
			return refusal(response)
		}
		return checkUpgrade(response.Header, response.TransferEncoding)
	})
	if err != nil {
		return nil, response, err
	}
	return newH1Stream(c.tcpSocket, c.secure, early), response, nil
}

// exchangeH1 sends a request and reads the head of its final response. early
// is whatever was read beyond that.
func exchangeH1(conn net.Conn, request *http.Request) (response *http.Response, early []byte, err error) {
	if err := request.Write(conn); err != nil {
		return nil, nil, err
	}
	reader := bufio.NewReader(io.LimitReader(conn, maxHeaderBytes))
	for {
		if response, err = http.ReadResponse(reader, request); err != nil {
			return nil, nil, fmt.Errorf("reading the response: %w", err)
		}
		if response.StatusCode >= http.StatusOK || response.StatusCode == http.StatusSwitchingProtocols {
			response.Body = http.NoBody
			return response, buffered(reader), nil
		}
	}
}

func buffered(reader *bufio.Reader) []byte {
	b, _ := reader.Peek(reader.Buffered())
	return bytes.Clone(b)
}

func setUpgrade(h http.Header) {
	h.Set("Connection", "Upgrade")
	h.Set("Upgrade", protocolName)
}

// checkUpgrade applies the rules that the request and the response share.
// net/http takes Transfer-Encoding out of the header, so it comes separately.
func checkUpgrade(h http.Header, transferEncoding []string) error {
	switch upgrade := h.Values("Upgrade"); {
	case !httpguts.HeaderValuesContainsToken(h.Values("Connection"), "Upgrade"):
		return fmt.Errorf("%w upgrade: it lacks Connection: Upgrade", wire.ErrMalformed)
	case len(upgrade) != 1 || !strings.EqualFold(upgrade[0], protocolName):
		return fmt.Errorf("%w upgrade: it needs one Upgrade: %s", wire.ErrMalformed, protocolName)
	case len(transferEncoding) > 0:
		h = http.Header{"Transfer-Encoding": transferEncoding}
	}
	return wire.CheckCapsuleHeaders(h)
}

// checkH1 is CheckRequest for HTTP/1. net/http has already refused a repeated Host.
func checkH1(r *http.Request) (bool, error) {
	if !httpguts.HeaderValuesContainsToken(r.Header.Values("Upgrade"), protocolName) {
		return false, nil
	}
	if r.Method != http.MethodGet || !r.ProtoAtLeast(1, 1) || r.Host == "" {
		return true, fmt.Errorf("%w upgrade: it must be an HTTP/1.1 GET with a Host", wire.ErrMalformed)
	}
	return true, checkUpgrade(r.Header, r.TransferEncoding)
}

func acceptH1(w http.ResponseWriter, conn *tcpServerConn) (Stream, error) {
	setUpgrade(w.Header())
	w.WriteHeader(http.StatusSwitchingProtocols)
	secure, buffers, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return nil, err
	}
	return newH1Stream(conn.socket, secure, buffered(buffers.Reader)), nil
}

// h1Stream is an upgraded connection, at either end.
type h1Stream struct {
	tcpSocket
	io.Reader
	secure  net.Conn
	closing sync.Once
}

func newH1Stream(socket tcpSocket, secure net.Conn, early []byte) *h1Stream {
	return &h1Stream{tcpSocket: socket, Reader: io.MultiReader(bytes.NewReader(early), secure), secure: secure}
}

func (s *h1Stream) Write(b []byte) (int, error) { return s.secure.Write(b) }
func (*h1Stream) Transport() Transport          { return H1 }
func (*h1Stream) Datagrams() *Datagrams         { return nil }
func (s *h1Stream) Info() wire.TransportInfo    { return s.info(alpnH1) }

// Close ends the connection, with TLS's close_notify only for a clean end.
func (s *h1Stream) Close(reason Reason) {
	s.closing.Do(func() {
		if reason != Done {
			s.abort()
		}
		defer time.AfterFunc(closeGrace, s.abort).Stop()
		_ = s.secure.Close()
	})
}
