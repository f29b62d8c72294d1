// Package profile turns what a user gives to "up" into a client.Config, and
// keeps saved profiles.
//
// The command line reads every file itself, with its user's rights, and puts
// the contents in a Profile. A daemon that is handed one opens nothing.
package profile

import (
	"errors"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/config"
)

// Profile holds the keys that a user has set, secrets included. Defaults are
// left out, so that a stored profile follows a later version's.
type Profile config.Values

// With returns p with other's keys on top. A list replaces a list.
func (p Profile) With(other Profile) Profile {
	merged := Profile{}
	maps.Copy(merged, p)
	maps.Copy(merged, other)
	return merged
}

// Fixed returns p's keys that a running tunnel cannot change, in order.
func (p Profile) Fixed() []string {
	keys := slices.Sorted(maps.Keys(p))
	return slices.DeleteFunc(keys, func(key string) bool { return has(liveKeys(), key) })
}

func liveKeys() config.Settings {
	return newVariables().keys().Where(func(s config.Setting) bool { return s.Live })
}

func has(keys config.Settings, key string) bool {
	return slices.ContainsFunc(keys, func(s config.Setting) bool { return s.Key == key })
}

// Userspace reports whether p asks for a tunnel without a device.
func (p Profile) Userspace() bool {
	v, err := p.parse()
	return err == nil && v.Userspace
}

func (p Profile) parse() (*variables, error) {
	v := newVariables()
	keys := v.keys()
	// Only a file's spelling is forgiven: rules about a key must not miss it under another.
	for key := range p {
		if !has(keys, key) {
			return nil, config.Errorf("unknown setting %.40q; if tunnelctl was upgraded, restart the daemon", key)
		}
	}
	if err := keys.Apply(config.Values(p)); err != nil {
		return nil, err
	}
	if p["retx-max"] == nil {
		v.RetxMax = max(v.RetxMax, v.RetxMin)
	}
	if v.Userspace && v.SOCKS5 == "" && v.HTTPProxy == "" && len(v.Forwards) == 0 {
		v.SOCKS5 = defaultSOCKS5 // or nothing could use the tunnel
	}
	return v, nil
}

// Config checks p as a whole and returns the tunnel that it describes.
func (p Profile) Config() (client.Config, error) {
	v, err := p.parse()
	if err != nil {
		return client.Config{}, err
	}
	cfg := v.Config
	cfg.Transport = client.Transport(v.transport)
	cfg.CA, cfg.Cert, cfg.Key = bytesOf(v.caPEM), bytesOf(v.certPEM), bytesOf(v.keyPEM)
	cfg.NoPacing, cfg.NoResequence, cfg.NoFairQueue, cfg.NoTUNOffload = !v.pacing, !v.resequence, !v.fairQueue, !v.tunOffload
	for _, field := range v.headers {
		if cfg.Header == nil {
			cfg.Header = http.Header{}
		}
		name, value, _ := strings.Cut(field, ": ")
		cfg.Header.Add(name, value)
	}
	if cfg.DNS, cfg.NoDNS, err = resolvers(v.dns); err != nil {
		return client.Config{}, err
	}
	if n, err := strconv.Atoi(v.retx); err == nil {
		cfg.RetxMin, cfg.RetxMax = n, n
	}
	cfg.NoRetx = v.retx == off || cfg.RetxMax == 0

	switch {
	case len(cfg.Endpoints) == 0:
		err = config.Errorf(`the profile names no proxy; add a line such as endpoint = "vpn.example.net:443", or invite = "..."`)
	case v.RetxMin > v.RetxMax:
		err = config.Errorf("retx-min (%d) is above retx-max (%d); change one of them", v.RetxMin, v.RetxMax)
	default:
		err = AsUsage(cfg.Check())
	}
	if err != nil {
		return client.Config{}, err
	}
	return cfg, nil
}

func bytesOf(s string) []byte {
	if s == "" {
		return nil
	}
	return []byte(s)
}

// AsUsage marks the client's complaint about its settings as the user's mistake.
func AsUsage(err error) error {
	if errors.Is(err, client.ErrConfig) {
		return config.Errorf("%w", err)
	}
	return err
}

// Shown is a profile with its defaults and without its secrets, for a TOML or JSON encoder.
type Shown map[string]any

// Shown returns what may be shown of p.
func (p Profile) Shown() (Shown, error) {
	v, err := p.parse()
	if err != nil {
		return nil, err
	}
	return v.keys().Shown(), nil
}
