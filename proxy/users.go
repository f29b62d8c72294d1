package proxy

import (
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/roster"
)

// users joins those of a Config with those in its state directory.
type users struct {
	log   *slog.Logger
	dir   string
	fixed []roster.User

	mu     sync.Mutex
	file   watch
	failed bool // to read the file, which is then tried again even if it looks the same
	closed bool
	index  roster.Index
}

func openUsers(cfg *Config, log *slog.Logger) (*users, error) {
	u := &users{log: log, dir: cfg.StateDir, file: watch{path: roster.Path(cfg.StateDir)}}
	for _, one := range cfg.Users {
		user := roster.User{Name: one.Name, Hash: roster.HashOf(one.Token), Expires: one.Expires, Grants: slices.Clone(one.Grants)}
		if err := user.Check(); err != nil {
			return nil, config.Errorf("%w", err)
		}
		if one.Token == "" {
			return nil, config.Errorf("user %q has no token", one.Name)
		}
		u.fixed = append(u.fixed, user)
	}
	if u.index = roster.NewIndex(u.fixed); len(u.index) < len(u.fixed) {
		return nil, config.Errorf("two users have the same token")
	}
	if u.dir != "" {
		u.file.changed()
		if err := u.load(); err != nil {
			return nil, errors.Join(err, u.close())
		}
	}
	return u, nil
}

func (u *users) load() error {
	stored, err := roster.Load(u.dir)
	if err == nil {
		u.index = roster.NewIndex(append(stored, u.fixed...))
	}
	return err
}

// refresh reads the file again if it has changed. With retry, it also does so
// if the last read failed.
func (u *users) refresh(retry bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.dir == "" || u.closed {
		return
	}
	if changed := u.file.changed(); changed || retry && u.failed {
		err := u.load()
		if u.failed = err != nil; u.failed && changed {
			u.log.Error("cannot read the users; keeping those read before", "error", err)
		}
	}
}

func (u *users) current() roster.Index {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.index
}

// authenticate returns the user whose bearer token a request has, or nil.
func (u *users) authenticate(h http.Header) *roster.User {
	u.refresh(false) // an invite works from the moment that it is printed
	for _, field := range []string{"Authorization", "Proxy-Authorization"} {
		if scheme, token, _ := strings.Cut(h.Get(field), " "); strings.EqualFold(scheme, "Bearer") {
			if user := u.current().Find(roster.HashOf(strings.TrimSpace(token)), time.Now()); user != nil {
				return user
			}
		}
	}
	return nil
}

func (u *users) close() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.closed = true
	u.file.close()
	return nil
}
