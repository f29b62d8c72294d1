package tun

import (
	"cmp"
	"fmt"

	"github.com/songgao/water"
	"golang.org/x/sys/unix"
	wgtun "golang.zx2c4.com/wireguard/tun"
)

const (
	defaultName = "tunnelctl%d"
	// queueLength replaces the kernel's 500 packets, which overflow unseen when
	// this process is kept from running for a few milliseconds.
	queueLength = 4096
)

// lengthenQueue does its best: the device works with any queue.
func lengthenQueue(name string) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return
	}
	defer unix.Close(fd)
	if req, err := unix.NewIfreq(name); err == nil {
		req.SetUint32(queueLength)
		_ = unix.IoctlIfreq(fd, unix.SIOCSIFTXQLEN, req)
	}
}

func plainParams(name string) water.PlatformSpecificParams {
	return water.PlatformSpecificParams{Name: cmp.Or(name, defaultName)}
}

func openBatched(cfg Config) (Device, error) {
	req, err := unix.NewIfreq(cmp.Or(cfg.Name, defaultName))
	if err != nil {
		return nil, fmt.Errorf("interface name %q: %w", cfg.Name, err)
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/net/tun: %w", err)
	}
	req.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, req); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("make a TUN device: %w", err)
	}
	if err := unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM|unix.TUN_F_TSO4|unix.TUN_F_TSO6); err != nil {
		_ = unix.Close(fd)
		cfg.Warn("the kernel has no TUN offloads (" + err.Error() + "); using the plain driver")
		return openPlain(cfg.Name)
	}
	lengthenQueue(req.Name())
	// The monitored form would wake once a second for events that nobody reads.
	dev, name, err := wgtun.CreateUnmonitoredTUNFromFD(fd)
	if err != nil {
		return nil, fmt.Errorf("set up %s: %w", req.Name(), err)
	}
	d := newBatched(dev, name, cfg.Warn)
	d.direct = newDirect(dev.File())
	return d, nil
}
