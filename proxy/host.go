package proxy

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/lease"
	"github.com/tunnelctl/tunnelctl/internal/resolvconf"
	"github.com/tunnelctl/tunnelctl/internal/userspace"
	"github.com/tunnelctl/tunnelctl/internal/wire"
	"github.com/tunnelctl/tunnelctl/platform"
	"github.com/tunnelctl/tunnelctl/tun"
)

const (
	// deviceMTU leaves it to each tunnel to say what is too big for it.
	deviceMTU = 1500
	portDNS   = 53
)

// openDevice settles the pools, the device and the DNS relay.
func (p *Proxy) openDevice(cfg *Config) error {
	if p.pools = slices.Clone(cfg.Pools); len(p.pools) == 0 {
		p.pools = defaultPools
	}
	if cfg.Device != nil {
		return nil
	}
	if !cfg.Userspace {
		if err := p.openKernel(cfg); err != nil {
			return err
		}
	}
	// The relay is a network stack of its own, so that it needs neither the
	// host's port 53 nor a hole in the host's firewall.
	forwarder := userspace.ForwarderConfig{Addresses: gateways(p.pools), UserOf: p.userOf, Drops: &p.drops, Logger: p.log}
	if resolvers := resolvconf.HostNameservers(); len(resolvers) > 0 {
		forwarder.DNS = netip.AddrPortFrom(resolvers[0], portDNS)
		p.relay = userspace.NewForwarder(forwarder)
	}
	if cfg.Userspace {
		if p.device = p.relay; p.device == nil {
			p.device = userspace.NewForwarder(forwarder)
		}
	}
	return nil
}

// userOf is empty for an address that no tunnel has.
func (p *Proxy) userOf(addr netip.Addr) string {
	if s := p.owner(addr); s != nil {
		return s.name
	}
	return ""
}

func (p *Proxy) openKernel(cfg *Config) error {
	if runtime.GOOS != "linux" {
		return errors.New("only Linux can forward in the kernel; use --userspace")
	}
	device, err := tun.Open(tun.Config{NoOffload: cfg.NoTUNOffload, Warn: p.warn})
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("%w; run with sudo, or use --userspace", err)
	} else if err != nil {
		return fmt.Errorf("%w; use --userspace where there is no TUN device", err)
	}
	p.device = device
	if p.host, err = platform.OpenProxy(platform.Options{StateDir: journalDir(cfg.StateDir), Logger: cfg.Logger}); err != nil {
		return err
	}
	p.undo = append(p.undo, p.host.Close)
	if len(cfg.Pools) == 0 && !hasIPv6(device.Name()) {
		p.pools = p.pools[:1]
		p.log.Info("IPv6 is off on this host, so clients get only IPv4 addresses")
	}
	for _, subnet := range hostSubnets() {
		if slices.ContainsFunc(p.pools, subnet.Overlaps) {
			p.log.Warn("a pool overlaps one of this host's networks; choose another with --pool", "network", subnet)
		}
	}
	return p.host.Apply(p.hostState(nil))
}

// journalDir is where changes to the host are recorded. They end with a reboot,
// so the runtime directory will do if the state directory cannot be written.
func journalDir(stateDir string) string {
	if err := unix.Access(stateDir, unix.W_OK); stateDir == "" || errors.Is(err, unix.EROFS) || errors.Is(err, unix.EACCES) {
		return filepath.Dir(config.SystemSocket("proxy"))
	}
	return stateDir
}

func hasIPv6(device string) bool {
	disabled, err := os.ReadFile("/proc/sys/net/ipv6/conf/" + device + "/disable_ipv6")
	return err == nil && string(disabled) == "0\n"
}

func (p *Proxy) hostState(sites []netip.Prefix) platform.ProxyState {
	state := platform.ProxyState{Interface: p.device.Name(), MTU: deviceMTU, Routes: sites, NAT: p.nat}
	for _, pool := range p.pools {
		state.Addresses = append(state.Addresses, netip.PrefixFrom(lease.Gateway(pool), pool.Bits()))
	}
	return state
}

func (p *Proxy) devices() []tun.Device {
	return slices.Compact(slices.DeleteFunc([]tun.Device{p.device, p.relay}, func(d tun.Device) bool { return d == nil }))
}

func (p *Proxy) closeDevices() {
	for _, dev := range p.devices() {
		dev.Close()
	}
}

// watchHost keeps the policy in step with the host's own addresses.
func (p *Proxy) watchHost() error {
	stop, err := platform.WatchAddresses(func(own []netip.Addr) {
		own = slices.Concat(own, sharedAddresses(hostSubnets()))
		p.mu.Lock()
		defer p.mu.Unlock()
		p.hostAddrs = own
		p.compile(p.rules.Load().Settings)
	})
	if err != nil {
		return fmt.Errorf("reading this host's addresses: %w", err)
	}
	p.undo = append(p.undo, func() error { stop(); return nil })
	return nil
}

// hostSubnets returns the host's addresses with their prefix lengths, or none if they cannot be read.
func hostSubnets() (subnets []netip.Prefix) {
	addrs, _ := net.InterfaceAddrs()
	for _, addr := range addrs {
		if subnet, err := netip.ParsePrefix(addr.String()); err == nil {
			subnets = append(subnets, subnet)
		}
	}
	return subnets
}

// sharedAddresses returns the addresses at which a router listens besides its
// own: IPv4's subnet broadcast, and IPv6's subnet-router anycast (RFC 4291, section 2.6.1).
func sharedAddresses(subnets []netip.Prefix) (addrs []netip.Addr) {
	for _, prefix := range subnets {
		if prefix.Addr().BitLen()-prefix.Bits() < 2 {
			continue
		}
		if prefix.Addr().Is4() {
			addrs = append(addrs, wire.LastAddr(prefix))
		} else {
			addrs = append(addrs, prefix.Masked().Addr())
		}
	}
	return addrs
}
