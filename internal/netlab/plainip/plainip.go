// Package plainip is the simplest tunnel that unmodified connect-ip-go allows:
// one client and one proxy, a packet at a time, with no extension. It is the
// peer in interoperability tests and benchmarks.
//
// The caller opens the socket and the device, and gives the device its
// addresses, its routes and [MTU].
package plainip

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"sync/atomic"

	connectip "github.com/quic-go/connect-ip-go"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"github.com/yosida95/uritemplate/v3"

	"github.com/tunnelctl/tunnelctl/tun"
)

// MTU is the packet size that connect-ip-go carries from the start.
const MTU = 1280

const (
	initialPacketSize = 1350 // connect-ip-go's own choice for clients
	deviceOffset      = 16
	bufferSize        = 2048
)

// A Client is an established tunnel.
type Client struct {
	Addresses []netip.Prefix // the proxy's first assignment
	Routes    []netip.Prefix // and its first advertisement
	Response  http.Header

	conn *connectip.Conn
}

// Dial opens a tunnel over socket. The URL holds a literal address and port, and no variables.
func Dial(ctx context.Context, socket net.PacketConn, url, token string, tlsConfig *tls.Config) (*Client, error) {
	template, err := uritemplate.New(url)
	if err != nil {
		return nil, err
	}
	req, err := connectip.NewRequest(ctx, template)
	if err != nil {
		return nil, err
	}
	req.Header().Set("Authorization", "Bearer "+token)
	transport := connectip.Transport{
		TLSClientConfig: http3TLS(tlsConfig),
		DialAddr: func(ctx context.Context, addr string, t *tls.Config, q *quic.Config) (*quic.Conn, error) {
			remote, err := netip.ParseAddrPort(addr)
			if err != nil {
				return nil, err
			}
			return quic.Dial(ctx, socket, net.UDPAddrFromAddrPort(remote), t, q)
		},
	}
	conn, resp, err := transport.Dial(req)
	if err != nil {
		return nil, err
	}
	c := &Client{Response: resp.Header, conn: conn}
	if err := c.learn(ctx); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Client) learn(ctx context.Context) error {
	assigned, err := c.conn.ReceiveAddressAssignment(ctx)
	if err != nil {
		return fmt.Errorf("wait for addresses: %w", err)
	}
	for _, a := range assigned {
		c.Addresses = append(c.Addresses, a.IPPrefix)
	}
	routes, err := c.conn.Routes(ctx)
	if err != nil {
		return fmt.Errorf("wait for routes: %w", err)
	}
	for _, r := range routes {
		c.Routes = append(c.Routes, r.Prefixes()...)
	}
	return nil
}

// Run moves packets until the tunnel ends. Close the device afterwards.
func (c *Client) Run(dev tun.Device) error {
	go send(dev, func() *connectip.Conn { return c.conn })
	return receive(c.conn, dev)
}

// Close ends the tunnel.
func (c *Client) Close() error { return c.conn.Close() }

// A Proxy serves its latest client. It assigns addresses unprompted, and never
// answers a request for one.
type Proxy struct {
	URL    string // with no variables
	Token  string
	TLS    tls.Certificate
	Assign []netip.Prefix
}

// Serve runs until ctx ends. Close the device afterwards.
func (p *Proxy) Serve(ctx context.Context, socket net.PacketConn, dev tun.Device) error {
	template, err := uritemplate.New(p.URL)
	if err != nil {
		return err
	}
	var latest atomic.Pointer[connectip.Conn]
	server := http3.Server{
		TLSConfig:       http3TLS(&tls.Config{Certificates: []tls.Certificate{p.TLS}}),
		QUICConfig:      &quic.Config{EnableDatagrams: true, InitialPacketSize: initialPacketSize},
		EnableDatagrams: true,
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			conn := p.accept(w, r, template)
			if conn == nil {
				return
			}
			defer conn.Close()
			latest.Store(conn)
			if errors.Join(conn.AdvertiseRoute(everywhere), conn.AssignAddresses(p.Assign)) == nil {
				_ = receive(conn, dev)
			}
		}),
	}
	go send(dev, latest.Load)
	defer context.AfterFunc(ctx, func() { server.Close() })()
	return server.Serve(socket)
}

var everywhere = []connectip.IPRoute{
	{StartIP: netip.IPv4Unspecified(), EndIP: netip.MustParseAddr("255.255.255.255")},
	{StartIP: netip.IPv6Unspecified(), EndIP: netip.MustParseAddr("ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff")},
}

// accept returns nil if it has refused the request.
func (p *Proxy) accept(w http.ResponseWriter, r *http.Request, template *uritemplate.Template) *connectip.Conn {
	if r.Header.Get("Authorization") != "Bearer "+p.Token {
		w.WriteHeader(http.StatusUnauthorized)
		return nil
	}
	req, err := connectip.ParseProxyRequest(r, template)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return nil
	}
	conn, _ := new(connectip.Proxy).Proxy(w, req)
	return conn
}

func http3TLS(c *tls.Config) *tls.Config {
	c = c.Clone()
	c.NextProtos = []string{http3.NextProtoH3}
	return c
}

// send moves packets from the device to the current tunnel, until the device closes.
func send(dev tun.Device, current func() *connectip.Conn) {
	bufs, sizes := make([][]byte, dev.BatchSize()), make([]int, dev.BatchSize())
	for i := range bufs {
		bufs[i] = make([]byte, bufferSize)
	}
	for {
		n, err := dev.Read(bufs, sizes, deviceOffset)
		if err != nil {
			return
		}
		conn := current()
		for i := 0; conn != nil && i < n; i++ {
			if icmp, _ := conn.WritePacket(bufs[i][deviceOffset:][:sizes[i]]); icmp != nil {
				_ = dev.Write([][]byte{icmp})
			}
		}
	}
}

func receive(conn *connectip.Conn, dev tun.Device) error {
	buf, batch := make([]byte, bufferSize), make([][]byte, 1)
	for {
		n, err := conn.ReadPacket(buf)
		if err != nil {
			return err
		}
		batch[0] = buf[:n]
		_ = dev.Write(batch) // fails until the device is up
	}
}
