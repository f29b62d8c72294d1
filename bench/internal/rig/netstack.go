package rig

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"

	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/tun/netstack"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

type wireguardNetstack struct {
	lab     *Lab
	target  string
	configs []string
}

// Netstack prepares wireguard-go with its own userspace stack at both ends. Like
// tunnelctl's userspace mode it relays from a kernel socket to a kernel socket,
// but every connection leads to target.
func (l *Lab) Netstack(target netip.AddrPort) Tunnel {
	return &wireguardNetstack{lab: l, target: target.String()}
}

func (w *wireguardNetstack) Serve(ctx context.Context) (err error) {
	var config string
	if config, w.configs, err = wireguardConfigs(len(w.lab.Clients)); err != nil {
		return err
	}
	w.lab.ProxyEnd, err = w.lab.startRole(ctx, w.lab.Proxy, netstackProxyRole, config, w.target)
	return err
}

func (w *wireguardNetstack) Connect(ctx context.Context, client int) (err error) {
	w.lab.ClientEnds[client], err = w.lab.startRole(ctx, w.lab.Clients[client], netstackClientRole, w.configs[client], innerAddr(client).String())
	return err
}

func (w *wireguardNetstack) Dialer(client int, c nslab.Congestion) nslab.DialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		if network != "tcp" || address != w.target {
			return nil, errors.New("the netstack tunnel carries only TCP to " + w.target)
		}
		return w.lab.Clients[client].Dialer(c)(ctx, network, localAddress)
	}
}

// relayAddress is where the proxy's stack takes connections.
var relayAddress = netip.AddrPortFrom(innerAddr(-1), 1080)

func openNetstack(config string, addr netip.Addr) (*netstack.Net, error) {
	tun, stack, err := netstack.CreateNetTUN([]netip.Addr{addr}, nil, device.DefaultMTU)
	if err != nil {
		return nil, err
	}
	dev := device.NewDevice(tun, conn.NewDefaultBind(), device.NewLogger(device.LogLevelError, ""))
	if err := dev.IpcSet(config); err != nil {
		return nil, err
	}
	return stack, dev.Up()
}

func runNetstackProxy(args []string) error {
	stack, err := openNetstack(args[0], relayAddress.Addr())
	if err != nil {
		return err
	}
	listener, err := stack.ListenTCPAddrPort(relayAddress)
	if err != nil {
		return err
	}
	return relay(listener, func() (net.Conn, error) { return net.Dial("tcp", args[1]) })
}

func runNetstackClient(args []string) error {
	stack, err := openNetstack(args[0], netip.MustParseAddr(args[1]))
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", localAddress)
	if err != nil {
		return err
	}
	return relay(listener, func() (net.Conn, error) { return stack.DialTCPAddrPort(relayAddress) })
}

func relay(listener net.Listener, dial func() (net.Conn, error)) error {
	fmt.Println(ready)
	for {
		near, err := listener.Accept()
		if err != nil {
			return err
		}
		far, err := dial()
		if err != nil {
			return err
		}
		for _, way := range [][2]net.Conn{{near, far}, {far, near}} {
			go func() {
				defer way[0].Close()
				_, _ = io.Copy(way[0], way[1])
			}()
		}
	}
}
