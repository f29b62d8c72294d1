// Package daemon runs the client behind its control socket, and is the command
// line's way to reach it.
//
// It runs in three ways. A service stays, and resumes the tunnel that was up.
// A daemon that "up" started, and "up --foreground" itself, end with their tunnel.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"sync"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/control"
	"github.com/tunnelctl/tunnelctl/internal/profile"
	"github.com/tunnelctl/tunnelctl/internal/store"
	"github.com/tunnelctl/tunnelctl/platform"
)

// Options says where a daemon listens and keeps its state.
type Options struct {
	StateDir, Socket string
	Logger           *slog.Logger
}

// process is a keeper with the socket and the state directory that it holds.
type process struct {
	*keeper
	server *control.Server
	done   chan struct{} // closed once the socket has been given up
	err    error         // why, if it broke
}

func newKeeper(stateDir string, log *slog.Logger) *keeper {
	return &keeper{
		store: profile.Store{Dir: stateDir}, log: log, cleanup: platform.Cleanup, release: func(bool) {},
		start: func(cfg client.Config) (tunnel, error) { return client.Start(cfg) },
	}
}

// lockState keeps two daemons with different sockets from sharing one record.
func lockState(dir string) (unlock func(), err error) {
	unlock, err = store.TryLock(filepath.Join(dir, "daemon"))
	switch {
	case errors.Is(err, store.ErrLocked):
		return nil, fmt.Errorf("%w with its state in %s; give its --socket, or another --state-dir", control.ErrInUse, dir)
	case err != nil:
		return nil, fmt.Errorf("cannot keep state in %s: %w; run with sudo, or choose another --state-dir", dir, err)
	}
	return sync.OnceFunc(unlock), nil
}

func open(o Options, foreground bool) (*process, error) {
	server, err := control.Listen(o.Socket, control.RoleClient)
	if err != nil {
		return nil, err
	}
	p := &process{keeper: newKeeper(o.StateDir, o.Logger), server: server, done: make(chan struct{})}
	p.foreground = foreground
	unlock, err := lockState(o.StateDir)
	if err != nil {
		if !foreground {
			return nil, errors.Join(err, server.Close())
		}
		// A second tunnel, or one in a read-only container, needs no record.
		o.Logger.Debug("the tunnel will not be remembered", "error", err)
		p.forgetful, unlock = true, func() {}
	}
	p.release = func(leaveStale bool) {
		unlock()
		if leaveStale {
			server.LeaveSocket()
		}
		server.Release()
	}
	p.route(server)
	return p, nil
}

func (p *process) serve() {
	go func() {
		p.err = p.server.Serve()
		close(p.done)
	}()
}

func (p *process) close(holdKillSwitch bool) error {
	err := p.end(holdKillSwitch)
	<-p.done
	return errors.Join(err, p.err, p.server.Close())
}

func (p *process) runUntil(ctx context.Context) error {
	select {
	case <-ctx.Done():
	case <-p.done:
	}
	return p.close(false)
}

// Run is the service. operator, a user's name or number, may be empty.
func Run(ctx context.Context, o Options, operator string) error {
	uid, err := lookupUser(operator)
	if err != nil {
		return err
	}
	p, err := open(o, false)
	if err != nil {
		return err
	}
	p.server.SetOperator(uid)
	if err := p.resume(); err != nil {
		o.Logger.Warn("cannot undo what a crash left", "error", err)
	}
	p.serve()
	o.Logger.Info("daemon ready", "socket", o.Socket)
	notifyReady()
	return p.runUntil(ctx)
}

func lookupUser(name string) (int, error) {
	if name == "" {
		return 0, nil
	}
	if uid, err := strconv.ParseUint(name, 10, 31); err == nil {
		return int(uid), nil
	}
	u, err := user.Lookup(name)
	if err != nil {
		return 0, config.Errorf("the operator %q is not a local user; give the number that `id -u` prints for them", name)
	}
	return strconv.Atoi(u.Uid)
}

// notifyReady tells systemd, if it is listening, that the socket answers (sd_notify(3)).
func notifyReady() {
	if path := os.Getenv("NOTIFY_SOCKET"); path != "" {
		if conn, err := net.Dial("unixgram", path); err == nil {
			_, _ = conn.Write([]byte("READY=1")) // systemd reports a start that timed out
			conn.Close()
		}
	}
}

// RunForeground runs the tunnel that r asks for until ctx ends, "down" is
// called or the proxy refuses the credentials. It calls ready once traffic flows.
func RunForeground(ctx context.Context, o Options, r profile.Request, ready func(Status)) error {
	if err := check(profile.Store{Dir: o.StateDir}, r); err != nil {
		return err
	}
	p, err := open(o, true)
	if errors.Is(err, control.ErrInUse) {
		return fmt.Errorf("%w; without --foreground, `up` uses a daemon that is running", err)
	} else if err != nil {
		return err
	}
	p.transient = true
	p.serve()
	err = p.up(ctx, upRequest{Request: r})
	t := p.view().tunnel
	if errors.Is(err, errInterrupted) || errors.Is(err, control.ErrStopped) {
		err = nil
	}
	if err != nil || t == nil {
		return errors.Join(err, p.close(false))
	}
	ready(p.status())
	select {
	case <-ctx.Done():
		if _, err = p.down(); errors.Is(err, control.ErrStopped) {
			err = nil
		}
	case <-p.done:
	case <-t.Done():
		if err = t.Err(); errors.Is(err, client.ErrClosed) {
			err = nil
		} else if t.Status().KillSwitch {
			return errors.Join(fmt.Errorf("%w; %w", err, errGuarded), p.close(true))
		}
	}
	return errors.Join(err, p.close(false))
}

// check finds the user's mistakes before anything is started or made.
func check(s profile.Store, r profile.Request) error {
	p, err := s.Resolve(r)
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w; run the command with sudo", err)
	} else if err != nil {
		return err
	}
	_, err = p.Config()
	return err
}
