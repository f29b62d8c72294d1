package rig

import (
	"bufio"
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

const wireguardDevice = "wg0"

// BuildWireGuard puts wireguard-go, at the version in go.mod, in dir.
func BuildWireGuard(dir string) (string, error) {
	path := filepath.Join(dir, "wireguard-go")
	if out, err := exec.Command("go", "build", "-o", path, "golang.zx2c4.com/wireguard").CombinedOutput(); err != nil {
		return "", fmt.Errorf("build wireguard-go: %w\n%s", err, out)
	}
	return path, nil
}

// wireguardConfigs returns the settings of every end, in the text form of
// WireGuard's cross-platform configuration protocol.
func wireguardConfigs(clients int) (proxyConfig string, clientConfigs []string, err error) {
	proxyKey, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		return "", nil, err
	}
	proxyConfig = fmt.Sprintf("private_key=%x\nlisten_port=%d\n", proxyKey.Bytes(), Endpoint.Port())
	for i := range clients {
		key, err := ecdh.X25519().GenerateKey(rand.Reader)
		if err != nil {
			return "", nil, err
		}
		proxyConfig += fmt.Sprintf("public_key=%x\nallowed_ip=%s/32\n", key.PublicKey().Bytes(), innerAddr(i))
		clientConfigs = append(clientConfigs, fmt.Sprintf("private_key=%x\npublic_key=%x\nendpoint=%s\nallowed_ip=0.0.0.0/0\n",
			key.Bytes(), proxyKey.PublicKey().Bytes(), Endpoint))
	}
	return proxyConfig, clientConfigs, nil
}

type wireguard struct {
	viaKernel
	binary  string
	configs []string
}

// WireGuard prepares a tunnel of wireguard-go with its default settings.
func (l *Lab) WireGuard(binary string) Tunnel {
	return &wireguard{viaKernel: viaKernel{l}, binary: binary}
}

func (w *wireguard) Serve(ctx context.Context) (err error) {
	var config string
	if config, w.configs, err = wireguardConfigs(len(w.lab.Clients)); err != nil {
		return err
	}
	if w.lab.ProxyEnd, err = w.start(ctx, w.lab.Proxy, config); err != nil {
		return err
	}
	return w.lab.routeProxy(wireguardDevice, 0)
}

func (w *wireguard) Connect(ctx context.Context, client int) (err error) {
	if w.lab.ClientEnds[client], err = w.start(ctx, w.lab.Clients[client], w.configs[client]); err != nil {
		return err
	}
	if err := w.lab.routeClient(client, wireguardDevice, 0); err != nil {
		return err
	}
	return w.awaitPing(ctx, client)
}

func (w *wireguard) start(ctx context.Context, h *nslab.Host, config string) (*Process, error) {
	cmd := exec.Command(w.binary, wireguardDevice)
	cmd.Env = []string{"WG_PROCESS_FOREGROUND=1"}
	p, err := w.lab.start(h, cmd)
	if err != nil {
		return nil, err
	}
	return p, w.lab.Await(ctx, "wireguard-go", func() error {
		conn, err := h.DialContext(ctx, "unix", "/var/run/wireguard/"+wireguardDevice+".sock")
		if err != nil {
			return err
		}
		defer conn.Close()
		if _, err := io.WriteString(conn, "set=1\n"+config+"\n"); err != nil {
			return err
		}
		reply, err := bufio.NewReader(conn).ReadString('\n')
		if err == nil && reply != "errno=0\n" {
			err = fmt.Errorf("it answered %q", reply)
		}
		return err
	})
}
