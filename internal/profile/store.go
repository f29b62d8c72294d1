package profile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/store"
)

const (
	maxProfiles = 1000
	extension   = ".json"
)

// namePattern has no dot or slash, so a name is never a path, nor taken for a file's.
var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$`)

// Store keeps the saved profiles and the last tunnel in a state directory.
type Store struct{ Dir string }

// Record is the stored form of a profile, and of the last tunnel.
type Record struct {
	Version  int     `json:"version"`
	Settings Profile `json:"settings"`

	// The rest is for the last tunnel only.
	Name       string    `json:"name,omitempty"`       // the saved profile that it began as
	Up         bool      `json:"up,omitempty"`         // nobody has taken it down
	Foreground bool      `json:"foreground,omitempty"` // no daemon is to resume it
	WebProxy   *WebProxy `json:"web_proxy,omitempty"`
}

// WebProxy is HTTPS_PROXY and NO_PROXY as "up" found them.
type WebProxy struct {
	URL    string `json:"url"`
	Except string `json:"except,omitempty"`
}

// Summary is a line in the list of saved profiles.
type Summary struct {
	Name      string   `json:"name"`
	Endpoints []string `json:"endpoints"`
	Error     string   `json:"error,omitempty"` // why it cannot be read
}

func (s Store) profiles() string { return filepath.Join(s.Dir, "profiles") }
func (s Store) last() string     { return filepath.Join(s.Dir, "last"+extension) }

func (s Store) path(name string) (string, error) {
	if !namePattern.MatchString(name) {
		return "", config.Errorf("%.24q is not a profile name; use up to 64 letters, digits, - and _", name)
	}
	return filepath.Join(s.profiles(), strings.ToLower(name)+extension), nil
}

func load(path string) (r Record, err error) {
	data, err := os.ReadFile(path)
	if err == nil {
		err = store.Decode(path, data, &r)
	}
	return r, err
}

// save writes r, unless a newer tunnelctl wrote the file or allow, told whether there is one, objects.
func save(path string, r Record, allow func(exists bool) error) error {
	return store.Update(path, func(old []byte) ([]byte, error) {
		if err := store.Decode(path, old, new(Record)); errors.Is(err, store.ErrNewer) {
			return nil, err
		}
		if err := allow(old != nil); err != nil {
			return nil, err
		}
		r.Version = store.Version
		return store.Encode(r)
	})
}

// Last returns the last tunnel, which is the zero Record if there was none.
func (s Store) Last() (Record, error) {
	r, err := load(s.last())
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return r, err
}

// SetLast records the last tunnel.
func (s Store) SetLast(r Record) error {
	return save(s.last(), r, func(bool) error { return nil })
}

// Add saves p. Unless replace is set, the name must be new.
func (s Store) Add(name string, p Profile, replace bool) error {
	path, err := s.path(name)
	if err != nil {
		return err
	}
	if _, err := p.Config(); err != nil {
		return err
	}
	return save(path, Record{Settings: p}, func(exists bool) error {
		if exists && !replace {
			return config.Errorf("there is a profile %q already; choose another name, or add --replace", name)
		}
		if names, _ := s.names(); !exists && len(names) >= maxProfiles {
			return config.Errorf("there are %d profiles, which is the most; remove one", maxProfiles)
		}
		return nil
	})
}

// Get returns a saved profile.
func (s Store) Get(name string) (Profile, error) {
	path, err := s.path(name)
	if err != nil {
		return nil, err
	}
	r, err := load(path)
	return r.Settings, s.explain(name, err)
}

// Show returns what may be shown of a saved profile.
func (s Store) Show(name string) (Shown, error) {
	p, err := s.Get(name)
	if err != nil {
		return nil, err
	}
	return p.Shown()
}

// Remove deletes a saved profile. A tunnel that began from it carries on.
func (s Store) Remove(name string) error {
	path, err := s.path(name)
	if err != nil {
		return err
	}
	return s.explain(name, os.Remove(path))
}

func (s Store) explain(name string, err error) error {
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	var nearest string
	if names, _ := s.names(); len(names) > 0 {
		nearest = fmt.Sprintf(" (the nearest is %q)", config.Nearest(name, names))
	}
	return config.Errorf("there is no saved profile %q%s; see `tunnelctl profile list`", name, nearest)
}

func (s Store) names() ([]string, error) {
	entries, err := os.ReadDir(s.profiles())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var names []string
	for _, entry := range entries {
		if name, ok := strings.CutSuffix(entry.Name(), extension); ok && namePattern.MatchString(name) {
			names = append(names, name)
		}
	}
	return names, nil
}

// List describes the saved profiles, in order. One that cannot be read does not hide the rest.
func (s Store) List() ([]Summary, error) {
	names, err := s.names()
	list := []Summary{}
	for _, name := range names {
		p, err := s.Get(name)
		summary := Summary{Name: name, Endpoints: append([]string{}, p["endpoint"]...)}
		if err != nil {
			summary.Error = err.Error()
		}
		list = append(list, summary)
	}
	return list, err
}

// Resolve returns the whole profile that r means.
func (s Store) Resolve(r Request) (Profile, error) {
	switch {
	case r.Name != "":
		p, err := s.Get(r.Name)
		return p.With(r.Settings), err
	case r.Stored():
		last, err := s.Last()
		if err == nil && last.Settings == nil {
			err = config.Errorf("no tunnel has been up yet; say which, as in `tunnelctl up laptop.invite`")
		}
		return last.Settings.With(r.Settings), err
	}
	return r.Settings, nil
}
