package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// Version is the version of every stored format.
const Version = 1

// ErrNewer is matched by Decode's error for a document that must not be overwritten.
var ErrNewer = errors.New("upgrade tunnelctl")

// Decode parses the JSON document data, read from path, into v. It refuses a
// document whose "version" is missing or newer than Version.
func Decode[T any](path string, data []byte, v *T) error {
	var header struct {
		Version int `json:"version"`
	}
	err := json.Unmarshal(data, &header)
	switch {
	case err != nil:
	case header.Version > Version:
		return fmt.Errorf("%s has format version %d, and this tunnelctl reads version %d: %w", path, header.Version, Version, ErrNewer)
	case header.Version < 1:
		return fmt.Errorf("%s is damaged: it has no format version", path)
	default:
		err = json.Unmarshal(data, v)
	}
	if err != nil {
		return fmt.Errorf("%s is damaged: %w", path, err)
	}
	return nil
}

// Load is Decode for the file at path. If there is none, it leaves v as it is.
func Load[T any](path string, v *T) error {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return Decode(path, data, v)
}

// Save replaces the file at path with v, taking turns as Update does.
func Save[T any](path string, v T) error {
	return Update(path, func([]byte) ([]byte, error) { return Encode(v) })
}

// Encode returns v as the JSON text that is stored.
func Encode[T any](v T) ([]byte, error) {
	data, err := json.MarshalIndent(v, "", "\t")
	return append(data, '\n'), err
}
