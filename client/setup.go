package client

import (
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/tunnel"
)

const (
	// hostRetry is the pause after the host has refused a change.
	hostRetry = time.Second
	// remakeGap is the least time between two new devices: a proxy can send
	// packets that no device takes.
	remakeGap = 5 * time.Second
	// remadeNotice is how long status tells of a new device.
	remadeNotice = 10 * time.Minute
)

// setup is the keeper's record of the device and the host.
type setup struct {
	layout  layout
	stale   bool // the facts have changed since layout was made
	touched bool // the host has been set up at least once
	// err is why the host does not match layout. proven means that it has
	// matched one with these addresses, so that packets still flow.
	err     error
	proven  bool
	retryAt time.Time

	// The tunnel that was last given settings, and those.
	tuned    *tunnel.Tunnel
	settings tunnel.Settings

	deviceNote string
	remadeAt   time.Time
}

func (s *setup) works() bool { return s.err == nil || s.proven }

func (s *setup) warnings() []string {
	warnings := slices.Clone(s.layout.warnings)
	if s.err != nil && s.proven {
		warnings = append(warnings, oneLine(s.err.Error()))
	}
	if s.deviceNote != "" {
		warnings = append(warnings, s.deviceNote)
	}
	return warnings
}

// prepare runs before the first attempt. Only a kill switch changes the host that early.
func (k *keeper) prepare() error {
	err := k.applyFacts()
	k.publish()
	return err
}

func (k *keeper) syncHost(now time.Time) {
	s := &k.setup
	if !s.stale && (s.err == nil || !k.due(now, s.retryAt)) {
		return
	}
	if err := k.applyFacts(); err != nil {
		s.retryAt = now.Add(hostRetry)
		if k.due(now, s.retryAt); !s.proven {
			k.board.fail(err)
		}
	}
}

// applyFacts makes the packet path and the host match the facts.
func (k *keeper) applyFacts() error {
	s := &k.setup
	old, l := s.layout, layOut(k.facts)
	l.Interface = k.port.name()
	s.layout, s.stale = l, false

	// The filter comes first, so that no packet that the new routes bring is refused.
	switch {
	case len(l.assigned) == 0:
		k.port.filter.Store(nil)
	case k.plan.Device != nil:
		k.port.filter.Store(newFilter(k.facts, l, l.assigned...))
	default:
		k.port.filter.Store(newFilter(k.facts, l))
	}
	if k.current != nil {
		t, settings := k.current.tunnel, l.tunnelSettings(k.facts.settings)
		if t != s.tuned || settings != s.settings {
			s.tuned, s.settings = t, settings
			t.Set(settings)
		}
		k.port.tunnel.Store(t)
	}

	if !k.facts.connected && !l.KillSwitch {
		if !s.touched {
			return nil
		}
		l.Routes = nil // there is no tunnel to send them to, and no wish to block them
	}
	if s.touched && s.err == nil && reflect.DeepEqual(old, l) {
		return nil
	}
	s.touched = true
	if s.err = k.host.apply(l); s.err != nil {
		s.err = fmt.Errorf("cannot set up the host: %w", s.err)
		s.proven = s.proven && slices.Equal(old.Addresses, l.Addresses)
	} else {
		s.proven = len(l.Addresses) > 0
	}
	return s.err
}

func (k *keeper) set(settings Settings) error {
	old := k.facts.settings
	k.facts.settings = settings
	err := k.applyFacts()
	if err == nil && settings.MTU != old.MTU {
		k.readSession() // the tunnel now has another MTU, which the host must follow
		err = k.applyFacts()
	}
	if err != nil {
		k.facts.settings = old
		_ = k.applyFacts() // reconcile tries again if this fails too
	}
	k.publish()
	return err
}

// mendDevice replaces a device that has gone, or whose writes keep failing.
func (k *keeper) mendDevice(now time.Time) {
	s := &k.setup
	if d := k.port.device.Load(); d != nil {
		dead, err := d.fault()
		switch {
		case err == nil:
			if s.deviceNote != "" && k.due(now, s.remadeAt.Add(remadeNotice)) {
				s.deviceNote = ""
			}
			return
		case dead && !k.host.canRemake():
			if !k.stopped {
				k.stop(failure(ErrClosed, "the device has failed: %w; start a new tunnel", err))
			}
			return
		}
		s.deviceNote = oneLine(fmt.Sprintf("the device %s keeps failing: %v", d.Name(), err))
	}
	if !k.host.canRemake() || !k.due(now, s.remadeAt.Add(remakeGap)) {
		return
	}
	s.remadeAt, s.stale = now, true
	if k.port.name() != "" {
		// The routes are blocked first, because they would vanish with the device.
		if blocked := s.layout; s.touched {
			blocked.Interface = ""
			_ = k.host.apply(blocked) // a failure shows in the next call
		}
		s.layout.Interface = ""
		k.port.close()
	}
	if err := k.port.open(); err != nil {
		k.board.fail(fmt.Errorf("cannot make the device again: %w", err))
		k.due(now, now.Add(remakeGap))
		return
	}
	s.deviceNote += "; it has been made again"
}
