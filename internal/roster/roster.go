// Package roster keeps the list of a proxy's users. It holds the hashes of
// their tokens, never the tokens.
package roster

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/store"
)

// maxGrants bounds a user's grants, which have to fit in a response's header.
const maxGrants = 64

// User is one entry of the list.
type User struct {
	Name    string         `json:"name"`
	Hash    Hash           `json:"token_sha256"`
	Created time.Time      `json:"created,omitzero"`
	Expires time.Time      `json:"expires,omitzero"`
	Grants  []netip.Prefix `json:"grants,omitempty"`
}

// Expired reports whether the user's time is over.
func (u *User) Expired(now time.Time) bool { return !u.Expires.IsZero() && !now.Before(u.Expires) }

const maxNameLen = 64

func isName(name string) bool {
	for i, r := range name {
		plain := unicode.In(r, unicode.Letter, unicode.Number) || r == '_'
		if !plain && (i == 0 || !unicode.IsMark(r) && !strings.ContainsRune(".@+' -", r)) {
			return false
		}
	}
	return name != "" && utf8.RuneCountInString(name) <= maxNameLen
}

// Check says what is wrong with u's name or grants, if anything.
func (u *User) Check() error {
	if !isName(u.Name) {
		return fmt.Errorf("%.70q cannot be a user's name: use up to 64 letters, digits, spaces and _.@+'-, starting with a letter or digit", u.Name)
	}
	if len(u.Grants) > maxGrants {
		return fmt.Errorf("user %q has %d grants, and the limit is %d; grant larger prefixes", u.Name, len(u.Grants), maxGrants)
	}
	for _, p := range u.Grants {
		if !p.IsValid() || p != p.Masked() || p.Addr().Is4In6() {
			return fmt.Errorf("the grant %s of user %q is not a network prefix", p, u.Name)
		}
	}
	return nil
}

// NewToken returns a bearer token with 260 random bits.
func NewToken() string { return rand.Text() + rand.Text() }

type document struct {
	Version int    `json:"version"`
	Users   []User `json:"users"`
}

// Path is where a state directory has its list.
func Path(dir string) string { return filepath.Join(dir, "users.json") }

// Load reads the list in a state directory. A missing list is empty.
func Load(dir string) ([]User, error) {
	data, err := os.ReadFile(Path(dir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return decode(Path(dir), data)
}

func decode(path string, data []byte) ([]User, error) {
	if data == nil {
		return nil, nil
	}
	var doc document
	if err := store.Decode(path, data, &doc); err != nil {
		return nil, err
	}
	for _, u := range doc.Users {
		if err := u.Check(); err != nil {
			return nil, fmt.Errorf("%s is damaged: %w", path, err)
		}
	}
	return doc.Users, nil
}

// Add stores a new user. It takes the place of an expired one of the same name.
func Add(dir string, user User) error {
	if err := user.Check(); err != nil {
		return config.Errorf("%w", err)
	}
	return update(dir, func(users []User) ([]User, error) {
		i := index(users, user.Name)
		if i < 0 {
			return append(users, user), nil
		}
		if !users[i].Expired(user.Created) {
			return nil, fmt.Errorf("%q has an invite already; choose another name, or first run `tunnelctl invite revoke` on this one", user.Name)
		}
		users[i] = user
		return users, nil
	})
}

// Revoke removes a user.
func Revoke(dir, name string) error {
	return update(dir, func(users []User) ([]User, error) {
		if index(users, name) < 0 {
			return nil, fmt.Errorf("%s has no user %.70q; see `tunnelctl invite list`", dir, name)
		}
		return slices.DeleteFunc(users, func(u User) bool { return u.Name == name }), nil
	})
}

func index(users []User, name string) int {
	return slices.IndexFunc(users, func(u User) bool { return u.Name == name })
}

func update(dir string, change func([]User) ([]User, error)) error {
	return store.Update(Path(dir), func(old []byte) ([]byte, error) {
		users, err := decode(Path(dir), old)
		if err != nil {
			return nil, err
		}
		if users, err = change(users); err != nil {
			return nil, err
		}
		return store.Encode(document{store.Version, users})
	})
}
