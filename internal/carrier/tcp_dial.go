package carrier

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
)

// DialTLS connects to address (host:port) over TCP, through webProxy unless
// that is nil. With H1 it offers only HTTP/1.1. With H2 it also settles for
// HTTP/1.1 if the server has no HTTP/2, or none with Extended CONNECT.
func (d *Dialer) DialTLS(ctx context.Context, t Transport, address string, webProxy *url.URL) (Conn, error) {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	config := cmp.Or(d.TLS.Clone(), new(tls.Config))
	config.ServerName = cmp.Or(config.ServerName, host)
	config.NextProtos = []string{alpnH1}
	if t == H2 {
		config.NextProtos = []string{alpnH2, alpnH1}
	}

	socket, path, err := d.dialPath(ctx, address, webProxy)
	if err != nil {
		return nil, err
	}
	secure := tls.Client(path, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		socket.abort()
		return nil, err
	}
	if secure.ConnectionState().NegotiatedProtocol != alpnH2 {
		return &h1Conn{tcpSocket: socket, secure: secure}, nil
	}
	conn, err := newH2Conn(ctx, socket, secure)
	if errors.Is(err, errNoExtendedConnect) {
		return d.DialTLS(ctx, H1, address, webProxy)
	}
	return conn, err
}

// dialPath returns a byte stream to address, and the socket that carries it.
func (d *Dialer) dialPath(ctx context.Context, address string, webProxy *url.URL) (tcpSocket, net.Conn, error) {
	if webProxy == nil {
		socket, err := d.dialSocket(ctx, address)
		return socket, socket.conn, err
	}
	defaultPort, ok := map[string]string{"http": "80", "https": "443"}[webProxy.Scheme]
	if !ok {
		return tcpSocket{}, nil, fmt.Errorf("HTTPS_PROXY must be an http:// or https:// URL, not %q", webProxy.Scheme+"://")
	}
	socket, err := d.dialSocket(ctx, net.JoinHostPort(webProxy.Hostname(), cmp.Or(webProxy.Port(), defaultPort)))
	if err != nil {
		return tcpSocket{}, nil, fmt.Errorf("HTTPS_PROXY %s: %w", webProxy.Host, err)
	}
	path := socket.conn
	if webProxy.Scheme == "https" {
		// The tunnel's own pin, CA and client certificate say nothing about this host.
		path = tls.Client(path, &tls.Config{ServerName: webProxy.Hostname()})
	}
	if err := socket.within(ctx, func() error { return openWebTunnel(path, address, webProxy.User) }); err != nil {
		return tcpSocket{}, nil, fmt.Errorf("HTTPS_PROXY %s: %w", webProxy.Host, err)
	}
	return socket, path, nil
}

func (d *Dialer) dialSocket(ctx context.Context, address string) (tcpSocket, error) {
	dial := d.DialTCP
	if dial == nil {
		dial = (&net.Dialer{Control: d.Control}).DialContext
	}
	conn, err := dial(ctx, "tcp", address)
	if err != nil {
		return tcpSocket{}, err
	}
	return newTCPSocket(conn), nil
}

// within runs a step of setting up. It closes the socket if the step fails, or to interrupt it when ctx ends.
func (s tcpSocket) within(ctx context.Context, step func() error) error {
	stop := context.AfterFunc(ctx, s.abort)
	err := step()
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		s.abort()
	}
	return err
}

// openWebTunnel asks a web proxy for a TCP connection (RFC 9110 §9.3.6).
func openWebTunnel(conn net.Conn, address string, user *url.Userinfo) error {
	request := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: address}, Host: address, Header: http.Header{}}
	if user != nil {
		password, _ := user.Password()
		request.Header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(user.Username()+":"+password)))
	}
	response, early, err := exchangeH1(conn, request)
	switch {
	case err != nil:
		return err
	case response.StatusCode/100 != 2:
		// Not a StatusError, which would pass for the CONNECT-IP proxy's verdict.
		return fmt.Errorf("it answered %d %s", response.StatusCode, http.StatusText(response.StatusCode))
	case len(early) > 0:
		return errors.New("data came before the TLS handshake")
	}
	return nil
}

// Migrate is not possible over TCP.
func (tcpSocket) Migrate(context.Context) error { return errors.ErrUnsupported }
