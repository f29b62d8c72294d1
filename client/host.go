package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"syscall"

	"github.com/tunnelctl/tunnelctl/internal/store"
	"github.com/tunnelctl/tunnelctl/platform"
	"github.com/tunnelctl/tunnelctl/tun"
)

// A host is what surrounds the tunnel: the kernel, a stack in this process, or
// the caller's own device.
type host interface {
	openDevice() (tun.Device, error)
	// canRemake reports whether openDevice may be called again.
	canRemake() bool
	apply(layout) error
	// control and lookup keep the client's own traffic outside the tunnel.
	control(network, address string, c syscall.RawConn) error
	lookup(ctx context.Context, network, name string) ([]netip.Addr, error)
	events() <-chan platform.Event
	// describe adds what only the host knows.
	describe(*Status)
	close(keepKillSwitch bool) error
}

func openHost(c *Client) (host, error) {
	switch p := c.plan; {
	case p.Device != nil:
		return bareHost{p.Device}, nil
	case p.Userspace:
		return openUserspace(c)
	}
	return openKernel(c)
}

// A bareHost is a device, and nothing to set up around it.
type bareHost struct{ device tun.Device }

func (h bareHost) openDevice() (tun.Device, error)             { return h.device, nil }
func (bareHost) canRemake() bool                               { return false }
func (bareHost) apply(layout) error                            { return nil }
func (bareHost) control(string, string, syscall.RawConn) error { return nil }
func (bareHost) events() <-chan platform.Event                 { return nil }
func (bareHost) describe(*Status)                              {}
func (bareHost) close(bool) error                              { return nil }

func (bareHost) lookup(ctx context.Context, network, name string) ([]netip.Addr, error) {
	return net.DefaultResolver.LookupNetIP(ctx, network, name)
}

// A kernelHost is the machine itself.
type kernelHost struct {
	*platform.Client
	config tun.Config
	first  tun.Device // made to prove the privilege, before the host is touched
	claim  *claimFile
}

func openKernel(c *Client) (host, error) {
	h := &kernelHost{config: tun.Config{Name: c.plan.Interface, NoOffload: c.plan.NoTUNOffload, Warn: c.board.warn}}
	first, err := h.openDevice()
	if err != nil {
		return nil, err
	}
	if h.Client, err = platform.OpenClient(platform.Options{StateDir: c.plan.StateDir, Logger: c.plan.Logger}); err != nil {
		_ = first.Close()
		return nil, explainHost(err)
	}
	h.first = first
	h.claim = openClaim(c.plan.StateDir, claim{Boot: store.BootID(), Endpoints: c.plan.Endpoints, Client: c.id})
	c.id, c.claimed = h.claim.Client, h.claim.Addresses
	return h, nil
}

func (h *kernelHost) openDevice() (tun.Device, error) {
	if first := h.first; first != nil {
		h.first = nil
		return first, nil
	}
	d, err := tun.Open(h.config)
	switch {
	case errors.Is(err, os.ErrNotExist), errors.Is(err, syscall.ENODEV):
		return nil, failure(ErrPrivilege, "this host offers no TUN device (%w); load the tun module or pass /dev/net/tun into the container, or use --userspace", err)
	case errors.Is(err, syscall.EBUSY):
		return nil, fmt.Errorf("the interface %s is in use; choose another name, or none", h.config.Name)
	}
	return d, explainHost(err)
}

func explainHost(err error) error {
	if errors.Is(err, os.ErrPermission) {
		return failure(ErrPrivilege, "a tunnel needs root or CAP_NET_ADMIN (%w); run it with sudo, or use --userspace", err)
	}
	return err
}

func (*kernelHost) canRemake() bool                 { return true }
func (h *kernelHost) events() <-chan platform.Event { return h.Events() }
func (h *kernelHost) describe(s *Status)            { s.Warnings = append(s.Warnings, h.Warnings()...) }

func (h *kernelHost) apply(l layout) error {
	h.claim.keep(l.assigned)
	return explainHost(h.Apply(l.ClientState))
}

func (h *kernelHost) control(network, address string, c syscall.RawConn) error {
	return h.Control(network, address, c)
}

func (h *kernelHost) lookup(ctx context.Context, network, name string) ([]netip.Addr, error) {
	return h.LookupHost(ctx, network, name)
}

func (h *kernelHost) close(keepKillSwitch bool) error {
	h.claim.remove()
	if keepKillSwitch {
		return h.Detach()
	}
	return h.Close()
}
