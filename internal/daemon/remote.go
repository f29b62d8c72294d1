package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/net/http/httpproxy"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/control"
	"github.com/tunnelctl/tunnelctl/internal/profile"
)

// Remote is the command line's side of the daemon. An ordinary user may deal with
// two: their own, for a tunnel in userspace, and the system's.
type Remote struct {
	// Options are those of the user's own daemon.
	Options
	// System is the system's socket, or empty if it is the user's own or is not to be used.
	System string
}

func call(ctx context.Context, socket, route string, in, out any) error {
	err := (&control.Client{Path: socket, Role: control.RoleClient}).Call(ctx, route, in, out)
	if err != nil && ctx.Err() != nil {
		return errors.New("interrupted")
	}
	return err
}

// call asks the user's own daemon or, if that is not running, the system's.
func (r Remote) call(ctx context.Context, route string, in, out any) error {
	err := control.ErrNotRunning
	if r.System == "" || isSocket(r.Socket) { // an unusable home must not hide the system's daemon
		err = call(ctx, r.Socket, route, in, out)
	}
	if errors.Is(err, control.ErrNotRunning) && r.System != "" {
		return call(ctx, r.System, route, in, out)
	}
	return err
}

// outlast repeats f while it meets a daemon that is ending. Even after SIGKILL,
// one keeps its socket and its locks until the kernel has removed its device.
func outlast[T any](f func() (T, error)) (T, error) {
	const patience, pause = 3 * time.Second, 10 * time.Millisecond
	for start := time.Now(); ; time.Sleep(pause) {
		result, err := f()
		if !errors.Is(err, control.ErrStopped) && !errors.Is(err, control.ErrInUse) || time.Since(start) > patience {
			return result, err
		}
	}
}

// isSocket is true of a daemon that runs, and of one that crashed.
func isSocket(socket string) bool {
	info, err := os.Stat(socket)
	return err == nil && info.Mode().Type() == fs.ModeSocket
}

// Status returns the tunnel's status, which without a daemon is down.
func (r Remote) Status(ctx context.Context) (Status, error) {
	s, err := outlast(func() (s Status, err error) {
		err = r.call(ctx, routeStatus, nil, &s)
		return s, err
	})
	if !errors.Is(err, control.ErrNotRunning) {
		return s, err
	}
	s = DownStatus()
	if isSocket(r.Socket) || isSocket(r.System) {
		s.Warnings = append(s.Warnings, "tunnelctl ended without cleaning up; `tunnelctl up` reconnects, and `tunnelctl down` restores the host")
	}
	return s, nil
}

// Up returns once the tunnel carries traffic. It starts a daemon if none runs.
func (r Remote) Up(ctx context.Context, request profile.Request) (Status, error) {
	return outlast(func() (Status, error) { return r.up(ctx, request) })
}

func (r Remote) up(ctx context.Context, request profile.Request) (s Status, err error) {
	in := upRequest{Request: request}
	if env := httpproxy.FromEnvironment(); env.HTTPSProxy != "" {
		in.WebProxy = &profile.WebProxy{URL: env.HTTPSProxy, Except: env.NoProxy}
	}
	if r.isForSystem(ctx, request) {
		err = r.call(ctx, routeUp, in, &s)
	} else if err = control.ErrNotRunning; isSocket(r.Socket) {
		err = call(ctx, r.Socket, routeUp, in, &s)
	}
	if !errors.Is(err, control.ErrNotRunning) {
		return s, err
	}
	if err := check(profile.Store{Dir: r.StateDir}, request); err != nil {
		return s, err
	}
	starter, err := spawn(r.StateDir, r.Socket, r.Logger.Enabled(ctx, slog.LevelDebug))
	if err != nil {
		return s, err // if another "up" was first, the next try finds its daemon
	}
	defer starter.Close()
	if err = call(ctx, r.Socket, routeUp, in, &s); errors.Is(err, control.ErrStopped) || errors.Is(err, control.ErrNotRunning) {
		err = fmt.Errorf("the daemon ended before the tunnel came up; see %s", filepath.Join(r.StateDir, logName))
	}
	return s, err
}

// isForSystem reports whether the system's daemon may be asked for a tunnel.
func (r Remote) isForSystem(ctx context.Context, request profile.Request) bool {
	if r.System == "" || request.Settings.Userspace() {
		return false
	}
	if !request.Stored() || r.operatesSystem(ctx) {
		return true
	}
	_, err := profile.Store{Dir: r.StateDir}.Resolve(request)
	return err != nil
}

func (r Remote) operatesSystem(ctx context.Context) bool {
	return r.System != "" && call(ctx, r.System, routeProfiles, nil, nil) == nil
}

// Set changes the running tunnel.
func (r Remote) Set(ctx context.Context, settings profile.Profile) (s Status, err error) {
	if err = r.call(ctx, routeSet, setRequest{settings}, &s); errors.Is(err, control.ErrNotRunning) {
		err = errNoTunnel
	}
	return s, err
}

// Down returns once the host is as it was, and reports whether a tunnel was running.
func (r Remote) Down(ctx context.Context) (wasUp bool, err error) {
	return outlast(func() (bool, error) { return r.down(ctx) })
}

func (r Remote) down(ctx context.Context) (wasUp bool, err error) {
	var reply downReply
	err = r.call(ctx, routeDown, nil, &reply)
	switch {
	case errors.Is(err, control.ErrDenied) && r.System != "":
		// Not being allowed to change the system's tunnel matters only if there is one.
		if s, statusErr := r.Status(ctx); statusErr != nil || s.State != client.Down || s.Error != "" {
			return false, err
		}
	case !errors.Is(err, control.ErrNotRunning):
		return reply.WasUp, err
	case isSocket(r.System) && !isSocket(r.Socket):
		return false, fmt.Errorf("%w: the system's tunnelctl ended without cleaning up; run the command with sudo", control.ErrDenied)
	}
	return false, r.downWithoutDaemon()
}

func (r Remote) downWithoutDaemon() error {
	if isSocket(r.Socket) {
		server, err := control.Listen(r.Socket, control.RoleClient) // replaces the stale socket, and then removes it
		if err != nil {
			return err
		}
		if err := server.Close(); err != nil {
			return err
		}
	}
	if _, err := os.Stat(r.StateDir); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	unlock, err := lockState(r.StateDir)
	if err != nil {
		return err
	}
	defer unlock()
	_, err = newKeeper(r.StateDir, r.Logger).down()
	return err
}

// Profiles is a set of saved profiles.
type Profiles interface {
	Add(name string, p profile.Profile, replace bool) error
	List() ([]profile.Summary, error)
	Show(name string) (profile.Shown, error)
	Remove(name string) error
}

// Profiles returns those that the user's "up NAME" would find.
func (r Remote) Profiles(ctx context.Context) Profiles {
	if r.operatesSystem(ctx) {
		return remoteProfiles{ctx, r.System}
	}
	if err := call(ctx, r.Socket, routeProfiles, nil, nil); err == nil || errors.Is(err, control.ErrDenied) {
		return remoteProfiles{ctx, r.Socket}
	}
	return profile.Store{Dir: r.StateDir}
}

type remoteProfiles struct {
	ctx    context.Context
	socket string
}

func (r remoteProfiles) Add(name string, p profile.Profile, replace bool) error {
	return call(r.ctx, r.socket, routeProfileAdd, profileRequest{name, p, replace}, nil)
}

func (r remoteProfiles) List() (list []profile.Summary, err error) {
	err = call(r.ctx, r.socket, routeProfiles, nil, &list)
	return list, err
}

func (r remoteProfiles) Show(name string) (shown profile.Shown, err error) {
	err = call(r.ctx, r.socket, routeProfileShow, profileRequest{Name: name}, &shown)
	return shown, err
}

func (r remoteProfiles) Remove(name string) error {
	return call(r.ctx, r.socket, routeProfileRemove, profileRequest{Name: name}, nil)
}
