package roster

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"time"
)

// Hash is the SHA-256 of a token. Tokens are random, so a slow hash would add nothing.
type Hash [sha256.Size]byte

// HashOf returns the hash of a token.
func HashOf(token string) Hash { return sha256.Sum256([]byte(token)) }

// MarshalText writes hexadecimal.
func (h Hash) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h[:]), nil }

// UnmarshalText reads what MarshalText writes.
func (h *Hash) UnmarshalText(text []byte) error {
	if len(text) != hex.EncodedLen(len(h)) {
		return errors.New("a token's hash is not 64 hexadecimal digits")
	}
	_, err := hex.Decode(h[:], text)
	return err
}

// Index finds users by their tokens' hashes. The first half of a hash picks the
// candidate, and the whole is then compared in constant time.
type Index map[[sha256.Size / 2]byte]*User

// NewIndex indexes users, which must not change afterwards.
func NewIndex(users []User) Index {
	index := make(Index, len(users))
	for i := range users {
		index[[sha256.Size / 2]byte(users[i].Hash[:])] = &users[i]
	}
	return index
}

// Find returns the user with this hash, or nil if there is none whose time still runs.
func (x Index) Find(h Hash, now time.Time) *User {
	u := x[[sha256.Size / 2]byte(h[:])]
	if u == nil || subtle.ConstantTimeCompare(u.Hash[:], h[:]) != 1 || u.Expired(now) {
		return nil
	}
	return u
}
