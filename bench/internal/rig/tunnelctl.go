package rig

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"path/filepath"
	"slices"

	"golang.org/x/net/proxy"

	"github.com/tunnelctl/tunnelctl/internal/control"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/product"
)

// Endpoint is where every kind of proxy listens.
var Endpoint = netip.AddrPortFrom(nslab.Proxy4, 443)

// localAddress is where the client of a userspace tunnel takes connections.
const localAddress = "127.0.0.1:1080"

// Options says how to run tunnelctl.
type Options struct {
	Binary              product.Binary
	UpFlags, ServeFlags []string
	Env                 []string
	Userspace           bool
	// Profile, if not empty, starts the name of each end's CPU profile.
	Profile string
}

// Tunnelctl is the real binary at both ends, run as a user would run it.
type Tunnelctl struct {
	Options
	viaKernel
	users int
}

// Tunnelctl prepares the product's tunnel.
func (l *Lab) Tunnelctl(o Options) *Tunnelctl { return &Tunnelctl{Options: o, viaKernel: viaKernel{l}} }

// socket is outside the host's private files, so that a trace can read status without starting a process.
func (t *Tunnelctl) socket(h *nslab.Host) string { return filepath.Join(t.lab.dir, h.Name+".sock") }

func (t *Tunnelctl) command(h *nslab.Host, args ...string) *exec.Cmd {
	cmd := t.Binary.Command(args...)
	cmd.Env = slices.Concat(cmd.Env, t.Env, []string{"TUNNELCTL_SOCKET=" + t.socket(h)})
	return cmd
}

func (t *Tunnelctl) start(h *nslab.Host, args []string) (*Process, error) {
	cmd := t.command(h, args...)
	if t.Profile != "" {
		cmd.Env = append(cmd.Env, fmt.Sprintf("TUNNELCTL_CPU_PROFILE=%s-%s.prof", t.Profile, h.Name))
	}
	return t.lab.start(h, cmd)
}

// Serve implements Tunnel. It may be called again once the proxy has ended.
func (t *Tunnelctl) Serve(ctx context.Context) (err error) {
	args := append([]string{"serve"}, t.ServeFlags...)
	if t.Userspace {
		args = append(args, "--userspace")
	}
	if t.lab.ProxyEnd, err = t.start(t.lab.Proxy, args); err != nil {
		return err
	}
	return t.lab.Await(ctx, "the proxy", func() error {
		_, err := t.Peers(ctx)
		return err
	})
}

// Invite adds a user to the proxy.
func (t *Tunnelctl) Invite() (string, error) {
	t.users++
	cmd := t.command(t.lab.Proxy, "invite", "add", fmt.Sprint("user", t.users), "--json", "--endpoint", Endpoint.String())
	inv, err := product.JSON[product.Invite](t.lab.Proxy, cmd)
	return inv.Invite, err
}

// Up runs "up" to its end, which leaves a daemon behind.
func (t *Tunnelctl) Up(client int, invite string) error {
	h := t.lab.Clients[client]
	_, err := h.Output(t.command(h, append([]string{"up", invite}, t.UpFlags...)...))
	return err
}

// Connect implements Tunnel.
func (t *Tunnelctl) Connect(ctx context.Context, client int) error {
	invite, err := t.Invite()
	if err != nil {
		return err
	}
	args := append([]string{"up", invite, "--foreground"}, t.UpFlags...)
	if t.Userspace {
		args = append(args, "--userspace", "--socks5", localAddress)
	}
	if t.lab.ClientEnds[client], err = t.start(t.lab.Clients[client], args); err != nil {
		return err
	}
	err = t.lab.Await(ctx, "the tunnel", func() error {
		s, err := t.Status(ctx, client)
		if err == nil && s.State != "up" {
			err = fmt.Errorf("it is %s: %s", s.State, s.Error)
		}
		return err
	})
	if err != nil || t.Userspace {
		return err
	}
	return t.awaitPing(ctx, client)
}

// Dialer implements Tunnel.
func (t *Tunnelctl) Dialer(client int, c nslab.Congestion) nslab.DialFunc {
	direct := t.viaKernel.Dialer(client, c)
	if !t.Userspace {
		return direct
	}
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		socks, err := proxy.SOCKS5("tcp", localAddress, nil, boundDialer{ctx, direct})
		if err != nil {
			return nil, err
		}
		return socks.(proxy.ContextDialer).DialContext(ctx, network, address)
	}
}

type boundDialer struct {
	ctx  context.Context
	dial nslab.DialFunc
}

func (d boundDialer) Dial(network, address string) (net.Conn, error) {
	return d.dial(d.ctx, network, address)
}

// Status asks a client how it is.
func (t *Tunnelctl) Status(ctx context.Context, client int) (s product.Status, err error) {
	c := control.Client{Path: t.socket(t.lab.Clients[client]), Role: control.RoleClient}
	err = c.Call(ctx, "GET /v1/status", nil, &s)
	return s, err
}

// Peers asks the proxy who is connected.
func (t *Tunnelctl) Peers(ctx context.Context) (peers []product.Peer, err error) {
	c := control.Client{Path: t.socket(t.lab.Proxy), Role: control.RoleProxy}
	err = c.Call(ctx, "GET /v1/peers", nil, &peers)
	return peers, err
}
