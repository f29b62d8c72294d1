package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
)

// portTries bounds the search for a port that is free for TCP and UDP alike.
const portTries = 16

func (p *Proxy) openSockets(address string) (err error) {
	if p.udp != nil || p.tcp != nil {
		return nil
	}
	_, port, _ := net.SplitHostPort(address)
	for range portTries {
		if err = p.bind(address); port != "0" || !errors.Is(err, syscall.EADDRINUSE) {
			break
		}
	}
	switch {
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("%w; run with sudo, or use --userspace with a port above 1023, as in --listen :8443", err)
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%w; stop the program that has the port, or choose another with --listen", err)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return fmt.Errorf("%w; give --listen an address of this host, or only a port", err)
	}
	return err
}

func (p *Proxy) bind(address string) error {
	tcp, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	udp, err := carrier.ListenUDP(context.Background(), tcp.Addr().String(), nil, p.warn)
	if err != nil {
		tcp.Close()
		return err
	}
	p.tcp, p.udp = tcp, udp
	return nil
}

func (p *Proxy) closeSockets() {
	if p.udp != nil {
		p.udp.Close()
	}
	if p.tcp != nil {
		p.tcp.Close()
	}
}
