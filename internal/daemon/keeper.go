package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"sync"

	"golang.org/x/net/http/httpproxy"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/control"
	"github.com/tunnelctl/tunnelctl/internal/profile"
	"github.com/tunnelctl/tunnelctl/internal/store"
)

var (
	errInterrupted = errors.New("the tunnel was taken down before it came up")
	errGuarded     = errors.New("the kill switch holds until `tunnelctl down`")
)

// tunnel is what the keeper needs of a client.Client.
type tunnel interface {
	Wait(context.Context) error
	Done() <-chan struct{}
	Err() error
	Set(client.Settings) error
	Status() client.Status
	Close() error
	Detach() error
}

// keeper holds the tunnel that the user last asked for, and the record from
// which it comes back. A change that fails leaves both as they were.
type keeper struct {
	store      profile.Store
	log        *slog.Logger
	start      func(client.Config) (tunnel, error)
	cleanup    func(stateDir string) error
	foreground bool
	forgetful  bool // the state directory is not ours to write
	transient  bool // a change that leaves no tunnel ends the keeper
	// release gives up the socket and the state directory. It comes before the
	// last reply, so that an "up" straight after "down" finds them free. A stale
	// socket is how status knows, with no daemon, that the host is not as it was.
	release func(leaveStale bool)

	turn   sync.Mutex // held for the whole of a change
	record profile.Record
	ended  bool

	mu      sync.Mutex // held briefly, so that status never waits for a change
	current view
	aborted context.Context // ends when the changes asked for so far are no longer wanted
	abort   context.CancelFunc
}

// view is what status reads. It is written with both locks held.
type view struct {
	tunnel  tunnel
	name    string
	retxOff bool
	failure error // why there is no tunnel although one is wanted
	unsaved error // why the record is not on disk
}

func (k *keeper) update(change func(*view)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	change(&k.current)
}

func (k *keeper) view() view {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.current
}

func (k *keeper) status() Status {
	v := k.view()
	s := DownStatus()
	s.Profile, s.RetxOff = v.name, v.retxOff
	if v.tunnel != nil {
		s.Status = v.tunnel.Status()
	} else if v.failure != nil {
		s.Error = v.failure.Error()
	}
	if v.unsaved != nil {
		s.Warnings = append(slices.Clip(s.Warnings), fmt.Sprintf("these settings will not outlast a restart: %v", v.unsaved))
	}
	return s
}

// change runs f in its turn.
func (k *keeper) change(f func() error) error {
	k.turn.Lock()
	defer k.turn.Unlock()
	if k.ended {
		return control.ErrStopped
	}
	err := f()
	if k.transient && k.current.tunnel == nil {
		k.ended = true
		k.release(k.current.failure != nil)
	}
	return err
}

// interruptible returns a context that the next interrupt ends.
func (k *keeper) interruptible(ctx context.Context) (context.Context, func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.aborted == nil {
		k.aborted, k.abort = context.WithCancel(context.Background())
	}
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(k.aborted, cancel)
	return ctx, func() { stop(); cancel() }
}

func (k *keeper) interrupt() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.aborted != nil {
		k.abort()
		k.aborted = nil
	}
}

// config returns the tunnel that r describes.
func (k *keeper) config(r profile.Record) (client.Config, error) {
	cfg, err := r.Settings.Config()
	if err != nil {
		return cfg, err
	}
	cfg.StateDir, cfg.Logger = k.store.Dir, k.log
	if r.WebProxy != nil && cfg.HTTPSProxy == "" {
		host, _, _ := strings.Cut(strings.TrimPrefix(cfg.Endpoints[0], "https://"), "/")
		choose := (&httpproxy.Config{HTTPSProxy: r.WebProxy.URL, NoProxy: r.WebProxy.Except}).ProxyFunc()
		if proxy, _ := choose(&url.URL{Scheme: "https", Host: host}); proxy != nil {
			cfg.HTTPSProxy = proxy.String()
		}
	}
	return cfg, nil
}

// launch starts the tunnel of r, and does not wait for it.
func (k *keeper) launch(r profile.Record) error {
	cfg, err := k.config(r)
	if err != nil {
		return err
	}
	t, err := k.start(cfg)
	if err != nil {
		return profile.AsUsage(err)
	}
	k.update(func(v *view) { *v = view{tunnel: t, name: r.Name, retxOff: cfg.NoRetx} })
	return nil
}

// relaunch starts the recorded tunnel again. Nobody waits for it, so status tells of a failure.
func (k *keeper) relaunch() {
	if err := k.launch(k.record); err != nil {
		k.log.Error("cannot bring the tunnel back", "error", err)
		k.update(func(v *view) { v.failure = err })
	}
}

// drop ends the tunnel, if there is one.
func (k *keeper) drop(holdKillSwitch bool) error {
	t := k.current.tunnel
	defer k.update(func(v *view) { *v = view{} })
	switch {
	case t == nil:
		return nil
	case holdKillSwitch:
		return t.Detach()
	}
	return t.Close()
}

func (k *keeper) remember(r profile.Record) (err error) {
	if k.record = r; !k.forgetful {
		err = k.store.SetLast(r)
	}
	return err
}

// commit records a running tunnel. A full disk is no reason to take it down.
func (k *keeper) commit(r profile.Record) {
	err := k.remember(r)
	k.update(func(v *view) { v.name, v.unsaved = r.Name, err })
}

// resume brings back the tunnel that was up when the last daemon ended.
func (k *keeper) resume() error {
	return k.change(func() (err error) {
		switch k.record, err = k.store.Last(); {
		case err != nil:
			k.log.Error("cannot read the last tunnel", "error", err)
			k.update(func(v *view) { v.failure = err })
		case k.record.Up && !k.record.Foreground:
			k.relaunch()
		case k.guarded():
			k.update(func(v *view) {
				v.failure = fmt.Errorf("a tunnel in the foreground ended without cleaning up; %w", errGuarded)
			})
		default:
			return k.cleanup(k.store.Dir)
		}
		return nil
	})
}

// up returns once the tunnel that r asks for carries traffic.
func (k *keeper) up(ctx context.Context, r upRequest) error {
	ctx, done := k.interruptible(ctx)
	defer done()
	return k.change(func() error {
		next, err := k.plan(r)
		if err != nil {
			return err
		}
		cfg, err := k.config(next)
		if err != nil {
			return err
		}
		if !k.canBecome(cfg) {
			return k.replace(ctx, next)
		}
		if err := k.adjust(next); err != nil {
			return err
		}
		if err := k.wait(ctx); err != nil {
			return fmt.Errorf("%w; the tunnel was started earlier, and stays until `tunnelctl down`", err)
		}
		return nil
	})
}

// plan returns the record that r leads to.
func (k *keeper) plan(r upRequest) (next profile.Record, err error) {
	if k.current.tunnel == nil && !k.forgetful {
		// A damaged record is replaced; a newer one is not.
		if k.record, err = k.store.Last(); errors.Is(err, store.ErrNewer) {
			return next, err
		}
	}
	next = profile.Record{Name: r.Name, Up: true, Foreground: k.foreground, WebProxy: r.WebProxy}
	if r.Name == "" && r.Stored() && k.record.Settings != nil {
		next.Name, next.Settings = k.record.Name, k.record.Settings.With(r.Settings)
		return next, nil
	}
	next.Settings, err = k.store.Resolve(r.Request)
	return next, err
}

// canBecome reports whether the running tunnel differs from cfg only in what it can change.
func (k *keeper) canBecome(cfg client.Config) bool {
	running, err := k.config(k.record)
	running.Settings = cfg.Settings
	return k.current.tunnel != nil && k.current.tunnel.Err() == nil && err == nil && reflect.DeepEqual(running, cfg)
}

func (k *keeper) adjust(next profile.Record) error {
	cfg, err := k.config(next)
	if err == nil {
		err = profile.AsUsage(k.current.tunnel.Set(cfg.Settings))
	}
	if err == nil {
		k.update(func(v *view) { v.retxOff = cfg.NoRetx })
		k.commit(next)
	}
	return err
}

// guarded reports whether the recorded tunnel has a kill switch that nobody has lifted.
func (k *keeper) guarded() bool {
	cfg, _ := k.config(k.record)
	return k.record.Up && cfg.KillSwitch
}

// replace starts next in place of what runs, and goes back if next does not come
// up. A kill switch that is in force, even one that a crash left, holds throughout.
func (k *keeper) replace(ctx context.Context, next profile.Record) error {
	guarded, wasRunning := k.guarded(), k.current.tunnel != nil
	if err := k.drop(guarded); err != nil {
		k.log.Warn("the previous tunnel did not close cleanly", "error", err)
	}
	err := k.launch(next)
	if err == nil {
		err = k.wait(ctx)
	}
	if err == nil {
		k.commit(next)
		if guarded && next.Settings.Userspace() {
			return k.cleanup(k.store.Dir) // no successor takes the kill switch over
		}
		return nil
	}
	if dropErr := k.drop(guarded); dropErr != nil {
		err = errors.Join(err, dropErr)
	}
	switch {
	case wasRunning:
		k.relaunch()
		return fmt.Errorf("%w; going back to the previous tunnel", err)
	case guarded:
		err = fmt.Errorf("%w; %w", err, errGuarded)
		k.update(func(v *view) { v.failure = err })
	}
	return err
}

func (k *keeper) wait(ctx context.Context) error {
	err := k.current.tunnel.Wait(ctx)
	if err != nil && ctx.Err() != nil {
		return errInterrupted
	}
	return profile.AsUsage(err)
}

// set changes the live settings of the running tunnel.
func (k *keeper) set(settings profile.Profile) error {
	return k.change(func() error {
		if k.current.tunnel == nil {
			return errNoTunnel
		}
		next := k.record
		next.Settings = next.Settings.With(settings)
		return k.adjust(next)
	})
}

// down ends the tunnel for good, and clears what a crash left. It reports whether one was running.
func (k *keeper) down() (wasUp bool, err error) {
	k.interrupt()
	err = k.change(func() error {
		wasUp = k.current.tunnel != nil
		// The record goes first: after a crash half-way, the tunnel must not come back.
		err := errors.Join(k.forget(), k.drop(false))
		if k.forgetful {
			return err
		}
		return errors.Join(err, k.cleanup(k.store.Dir))
	})
	return wasUp, err
}

func (k *keeper) forget() error {
	k.record.Up = false
	// A record that cannot be read resumes nothing.
	last, err := k.store.Last()
	if err != nil || !last.Up {
		return nil
	}
	last.Up = false
	if err := k.remember(last); err != nil {
		return fmt.Errorf("the tunnel is down, but will come back with the daemon: %w", err)
	}
	return nil
}

// end drops the tunnel and leaves its record, for the next daemon to resume.
func (k *keeper) end(holdKillSwitch bool) error {
	k.interrupt()
	k.turn.Lock()
	defer k.turn.Unlock()
	defer k.release(holdKillSwitch)
	k.ended = true
	return k.drop(holdKillSwitch)
}
