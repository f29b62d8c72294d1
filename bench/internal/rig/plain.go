package rig

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"

	"github.com/tunnelctl/tunnelctl/internal/netlab/certs"
	"github.com/tunnelctl/tunnelctl/internal/netlab/plainip"
	"github.com/tunnelctl/tunnelctl/tun"
)

const (
	plainDevice = "plain0"
	plainToken  = "bench"
	// plainQueue is the kernel's queue length, which water leaves alone and package tun does not.
	plainQueue = 500
)

var plainURL = "https://" + Endpoint.String() + "/ip"

type plain struct {
	viaKernel
	cert *certs.Cert
}

// Plain prepares a tunnel of connect-ip-go and water as they come. It has one client.
func (l *Lab) Plain() Tunnel { return &plain{viaKernel: viaKernel{l}} }

func (p *plain) Serve(ctx context.Context) (err error) {
	if len(p.lab.Clients) > 1 {
		return errors.New("the plain tunnel serves only one client")
	}
	if p.cert, err = certs.New(Endpoint.Addr().String()); err != nil {
		return err
	}
	if p.lab.ProxyEnd, err = p.lab.startRole(ctx, p.lab.Proxy, plainProxyRole, string(p.cert.CertPEM), string(p.cert.KeyPEM)); err != nil {
		return err
	}
	return p.lab.routeProxy(plainDevice, plainip.MTU)
}

func (p *plain) Connect(ctx context.Context, client int) (err error) {
	if p.lab.ClientEnds[client], err = p.lab.startRole(ctx, p.lab.Clients[client], plainClientRole, string(p.cert.CertPEM)); err != nil {
		return err
	}
	if err := p.lab.routeClient(client, plainDevice, plainip.MTU); err != nil {
		return err
	}
	return p.awaitPing(ctx, client)
}

func openPlain(port uint16) (net.PacketConn, tun.Device, error) {
	socket, err := net.ListenUDP("udp4", &net.UDPAddr{Port: int(port)})
	if err != nil {
		return nil, nil, err
	}
	dev, err := tun.Open(tun.Config{Name: plainDevice, NoOffload: true})
	if err != nil {
		return nil, nil, err
	}
	link, err := netlink.LinkByName(plainDevice)
	if err != nil {
		return nil, nil, err
	}
	return socket, dev, netlink.LinkSetTxQLen(link, plainQueue)
}

func runPlainProxy(args []string) error {
	cert, err := tls.X509KeyPair([]byte(args[0]), []byte(args[1]))
	if err != nil {
		return err
	}
	socket, dev, err := openPlain(Endpoint.Port())
	if err != nil {
		return err
	}
	fmt.Println(ready)
	p := plainip.Proxy{URL: plainURL, Token: plainToken, TLS: cert, Assign: []netip.Prefix{netip.PrefixFrom(innerAddr(0), 32)}}
	return p.Serve(context.Background(), socket, dev)
}

func runPlainClient(args []string) error {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(args[0]))
	socket, dev, err := openPlain(0)
	if err != nil {
		return err
	}
	c, err := plainip.Dial(context.Background(), socket, plainURL, plainToken, &tls.Config{RootCAs: roots, ServerName: Endpoint.Addr().String()})
	if err != nil {
		return err
	}
	fmt.Println(ready)
	return c.Run(dev)
}
