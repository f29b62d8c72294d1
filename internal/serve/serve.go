// Package serve runs a proxy as a service: it reads the settings, reads them
// again when asked, and answers on the control socket and the metrics port.
package serve

import (
	"context"
	"log/slog"
	"os"
	"sync"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/control"
	"github.com/tunnelctl/tunnelctl/internal/roster"
	"github.com/tunnelctl/tunnelctl/proxy"
)

const peersRoute = "GET /v1/peers"

// Service is one run of `serve`.
type Service struct {
	File     string        // of settings; may be empty
	Flags    config.Values // go on top of the file
	StateDir string
	Socket   string
	Log      *slog.Logger
	// Reload asks for the file to be read again.
	Reload <-chan os.Signal
}

// Run serves until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	o, err := load(s.File, s.Flags)
	if err != nil {
		return err
	}
	var background sync.WaitGroup
	defer background.Wait()

	// The socket comes first: it keeps a second proxy from touching the host.
	socket, err := control.Listen(s.Socket, control.RoleProxy)
	if err != nil {
		return err
	}
	defer socket.Close()
	metrics, err := listenMetrics(o.metrics)
	if err != nil {
		return err
	}
	defer metrics.close()
	o.StateDir, o.Logger = s.StateDir, s.Log
	p, err := proxy.Listen(o.Config)
	if err != nil {
		return err
	}
	s.Log.Info("serving", "listen", p.Addr(), "pin", p.Pin(), "state_dir", s.StateDir)
	if users, err := roster.Load(s.StateDir); err == nil && len(users) == 0 {
		s.Log.Info("nobody can connect yet; run `tunnelctl invite add NAME --endpoint HOST:PORT`")
	}

	control.Handle(socket, peersRoute, control.Operator, func(context.Context, control.Caller, struct{}) ([]proxy.Peer, error) {
		return p.Peers(), nil
	})
	background.Go(func() { s.report("the control socket", socket.Serve()) })
	background.Go(func() { s.report("the metrics port", metrics.serve(p.Stats, s.Log)) })

	stopped := make(chan error)
	go func() { stopped <- p.Serve(ctx) }()
	for {
		select {
		case err := <-stopped:
			return err
		case <-s.Reload:
			s.reload(p, o)
		}
	}
}

func (s *Service) report(what string, err error) {
	if err != nil {
		s.Log.Error(what+" has failed; tunnels go on without it", "error", err)
	}
}

func (s *Service) reload(p *proxy.Proxy, started *options) {
	if s.File == "" {
		s.Log.Info("nothing to reload: there is no --config file")
		return
	}
	next, err := load(s.File, s.Flags)
	if err == nil {
		err = p.Reload(next.Settings)
	}
	if err != nil {
		s.Log.Error("not reloaded; the old settings stay", "error", err)
		return
	}
	if keys := started.needRestart(next); len(keys) > 0 {
		s.Log.Warn("some changes take a restart", "keys", keys)
	}
	s.Log.Info("reloaded", "file", s.File)
}

// Peers asks a running proxy who is connected.
func Peers(ctx context.Context, c *control.Client) (peers []proxy.Peer, err error) {
	err = c.Call(ctx, peersRoute, nil, &peers)
	return peers, err
}
