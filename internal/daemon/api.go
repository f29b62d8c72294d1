package daemon

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/control"
	"github.com/tunnelctl/tunnelctl/internal/profile"
)

// The routes. docs/control.md describes them.
const (
	routeStatus        = "GET /v1/status"
	routeUp            = "POST /v1/up"
	routeDown          = "POST /v1/down"
	routeSet           = "POST /v1/set"
	routeProfiles      = "GET /v1/profiles"
	routeProfileAdd    = "POST /v1/profiles/add"
	routeProfileShow   = "POST /v1/profiles/show"
	routeProfileRemove = "POST /v1/profiles/remove"
)

var errNoTunnel = errors.New("no tunnel is up; give these flags to `tunnelctl up`")

// Status is a tunnel's status as the daemon gives it. It holds no secret.
type Status struct {
	client.Status
	Profile string `json:"profile,omitempty"` // the saved profile that the tunnel began as
	RetxOff bool   `json:"retx_off"`          // the settings, not the path, make the limit 0
}

// DownStatus returns the Status of no tunnel, with empty lists and not nil ones.
func DownStatus() Status {
	none := []netip.Prefix{}
	return Status{Status: client.Status{
		State: client.Down, Addresses: none, Routes: none, Exclude: none, Advertised: none, PREF64: none,
		DNS: []netip.Addr{}, DNSDomains: []string{}, DNSSearch: []string{},
		Extensions: []string{}, Drops: map[string]uint64{}, Warnings: []string{},
	}}
}

type upRequest struct {
	profile.Request
	WebProxy *profile.WebProxy `json:"web_proxy,omitempty"`
}

type setRequest struct {
	Settings profile.Profile `json:"settings"`
}

type downReply struct {
	WasUp bool `json:"was_up"`
}

type profileRequest struct {
	Name     string          `json:"name"`
	Settings profile.Profile `json:"settings,omitempty"`
	Replace  bool            `json:"replace,omitempty"`
}

type none = struct{}

func (k *keeper) route(s *control.Server) {
	control.Handle(s, routeStatus, control.Anyone, func(context.Context, control.Caller, none) (Status, error) {
		return k.status(), nil
	})
	control.Handle(s, routeUp, control.Operator, func(ctx context.Context, caller control.Caller, r upRequest) (Status, error) {
		if k.foreground {
			return Status{}, errors.New("a tunnel is running in the foreground; stop it with `tunnelctl down` first")
		}
		err := permit(caller, r.Request)
		if err == nil {
			err = k.up(ctx, r)
		}
		return k.status(), err
	})
	control.Handle(s, routeDown, control.Operator, func(context.Context, control.Caller, none) (downReply, error) {
		wasUp, err := k.down()
		return downReply{wasUp}, err
	})
	control.Handle(s, routeSet, control.Operator, func(_ context.Context, _ control.Caller, r setRequest) (Status, error) {
		if fixed := r.Settings.Fixed(); len(fixed) > 0 {
			return Status{}, config.Errorf("%.40q cannot change in a running tunnel; give it to `tunnelctl up`", fixed[0])
		}
		err := k.set(r.Settings)
		return k.status(), err
	})

	control.Handle(s, routeProfiles, control.Operator, func(context.Context, control.Caller, none) ([]profile.Summary, error) {
		return k.store.List()
	})
	control.Handle(s, routeProfileAdd, control.Operator, func(_ context.Context, caller control.Caller, r profileRequest) (none, error) {
		if err := permit(caller, profile.Request{Settings: r.Settings}); err != nil {
			return none{}, err
		}
		return none{}, k.store.Add(r.Name, r.Settings, r.Replace)
	})
	control.Handle(s, routeProfileShow, control.Operator, func(_ context.Context, _ control.Caller, r profileRequest) (profile.Shown, error) {
		return k.store.Show(r.Name)
	})
	control.Handle(s, routeProfileRemove, control.Operator, func(_ context.Context, _ control.Caller, r profileRequest) (none, error) {
		return none{}, k.store.Remove(r.Name)
	})
}

// operatorKeys are those, beside the live ones, that the operator may set. The
// others would lend the daemon's rights: qlog writes files, interface attaches to
// any device, and the userspace listeners bind any port. A new key is refused until it is listed.
var operatorKeys = []string{
	"endpoint", "token", "username", "password", "ca-pem", "cert-pem", "key-pem", "pin", "sni", "header", "https-proxy",
	"transport", "target", "ipproto", "advertise", "extensions", "tun-offload",
}

// operatorOverrides may go on top of a stored profile. Changing where it
// connects, or whom it trusts, would hand its secrets to the operator.
var operatorOverrides = []string{"transport", "target", "ipproto", "advertise", "extensions", "tun-offload"}

// permit keeps the operator to choosing a tunnel.
func permit(caller control.Caller, r profile.Request) error {
	if caller.Owner {
		return nil
	}
	for _, key := range r.Settings.Fixed() {
		switch {
		case !slices.Contains(operatorKeys, key):
			return fmt.Errorf("%w: only root may set %.40q in the system's daemon; leave it out, or use sudo", control.ErrDenied, key)
		case r.Stored() && !slices.Contains(operatorOverrides, key):
			return fmt.Errorf("%w: only root may change %q in a stored profile; give a whole profile, or use sudo", control.ErrDenied, key)
		}
	}
	return nil
}
