package demo

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/devlink"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/udp"
	"github.com/tunnelctl/tunnelctl/tun"
)

// Devices says what the tunnel's ends are.
type Devices string

// The kinds of device.
const (
	Kernel Devices = "kernel"
	GVisor Devices = "gvisor"
)

// world is the three hosts and their links. Only this process's memory and
// descriptors hold it, so it goes with the process however that ends.
type world struct {
	devices     Devices
	origin      net.Listener
	proxySocket net.PacketConn
	proxyDevice tun.Device
	// connect starts a client, and returns a way to dial through its tunnel.
	connect func(context.Context, client.Config) (*client.Client, nslab.DialFunc, error)

	undo []func() error
}

func (w *world) close() {
	for _, undo := range slices.Backward(w.undo) {
		_ = undo() // most have been closed by their users
	}
}

// newWorld returns the most real world that this process can make, and a sentence that says which.
func newWorld(userspace bool) (*world, string, error) {
	var why string
	switch {
	case userspace:
		why = "as asked"
	case runtime.GOOS != "linux" || os.Geteuid() != 0:
		why = "real TUN devices take root on Linux"
	default:
		w := &world{devices: Kernel}
		err := w.inKernel()
		if err == nil {
			return w, "Using real TUN devices and the kernel's TCP (CUBIC), in network\nnamespaces of the demo's own.", nil
		}
		w.close()
		why = "no TUN devices in namespaces here:\n" + err.Error()
	}
	w := &world{devices: GVisor}
	if err := w.inProcess(); err != nil {
		w.close()
		return nil, "", fmt.Errorf("set up the demo's network: %w", err)
	}
	return w, "Using gVisor's network stack and its TCP (Reno), inside this process\n(" + why + ").", nil
}

func (w *world) inProcess() (err error) {
	origin := tun.NewStack()
	w.proxyDevice = devlink.Behind(origin, netlab.Symmetric(backbone))
	w.undo = append(w.undo, w.proxyDevice.Close)
	if err := origin.SetAddresses([]netip.Addr{originAddr.Addr()}); err != nil {
		return err
	}
	if w.origin, err = origin.Listen(originAddr); err != nil {
		return err
	}
	network := netlab.NewNetwork()
	if w.proxySocket, err = network.Listen(proxyAddr); err != nil {
		return err
	}
	access := network.NewAccess(netlab.Symmetric(lastMile))
	w.connect = func(ctx context.Context, cfg client.Config) (*client.Client, nslab.DialFunc, error) {
		cfg.Userspace = true
		cfg.ListenPacket = func(context.Context, netip.AddrPort) (net.PacketConn, error) {
			return access.Listen(netip.AddrPortFrom(nslab.Client4, 0))
		}
		c, err := connect(ctx, cfg)
		if err != nil {
			return nil, nil, err
		}
		return c, c.DialContext, nil
	}
	return nil
}

func (w *world) inKernel() error {
	lab, err := nslab.NewTopology(nslab.Config{LastMile: new(netlab.Symmetric(lastMile)), Backbone: new(netlab.Symmetric(backbone))})
	if err != nil {
		return err
	}
	w.undo = append(w.undo, func() error { lab.Close(); return nil })
	if w.origin, err = lab.Origin.ListenTCP(originAddr, nslab.Cubic); err != nil {
		return err
	}
	w.undo = append(w.undo, w.origin.Close)
	if w.proxySocket, err = listenUDP(lab.Proxy, proxyAddr); err != nil {
		return err
	}
	w.undo = append(w.undo, w.proxySocket.Close)
	if w.proxyDevice, err = openTUN(lab.Proxy); err != nil {
		return err
	}
	w.undo = append(w.undo, w.proxyDevice.Close)
	w.connect = func(ctx context.Context, cfg client.Config) (*client.Client, nslab.DialFunc, error) {
		c, err := connectIn(ctx, lab.Client, cfg)
		return c, lab.Client.Dialer(nslab.Cubic), err
	}
	return errors.Join(
		lab.Proxy.Configure(w.proxyDevice.Name(), 0, netip.PrefixFrom(pool.Addr().Next(), pool.Bits())),
		lab.Proxy.Forward(),
		// Or the second download would start from what TCP learnt in the first.
		lab.Origin.Sysctl("net.ipv4.tcp_no_metrics_save", "1"),
		lab.Origin.Route(pool, nslab.Egress4, nslab.Uplink))
}

// connectIn starts a client whose device and socket are host's. The client would
// set up the namespace of the whole process, so the address and route are set here.
func connectIn(ctx context.Context, host *nslab.Host, cfg client.Config) (*client.Client, error) {
	dev, err := openTUN(host)
	if err != nil {
		return nil, err
	}
	cfg.Device = dev
	cfg.ListenPacket = func(context.Context, netip.AddrPort) (net.PacketConn, error) {
		return listenUDP(host, netip.AddrPortFrom(nslab.Client4, 0))
	}
	c, err := connect(ctx, cfg)
	if err != nil {
		_ = dev.Close()
		return nil, err
	}
	s := c.Status()
	if err := errors.Join(
		host.Configure(dev.Name(), s.MTU, s.Addresses...),
		host.Route(netip.PrefixFrom(originAddr.Addr(), 32), netip.Addr{}, dev.Name()),
	); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func openTUN(host *nslab.Host) (tun.Device, error) {
	return nslab.Get(host, func() (tun.Device, error) { return tun.Open(tun.Config{}) })
}

func listenUDP(host *nslab.Host, addr netip.AddrPort) (net.PacketConn, error) {
	return nslab.Get(host, func() (net.PacketConn, error) {
		return udp.Listen(context.Background(), "udp4", addr.String(), nil, nil)
	})
}
