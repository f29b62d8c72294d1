package lease

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tunnelctl/tunnelctl/internal/store"
)

const fileName = "leases.json"

type document struct {
	Version int     `json:"version"`
	Leases  []Lease `json:"leases"`
}

// Load reads the leases stored in a state directory.
func Load(dir string) ([]Lease, error) {
	path := filepath.Join(dir, fileName)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var doc document
	if err := store.Decode(path, data, &doc); err != nil {
		return nil, fmt.Errorf("%w; removing the file loses only who had which address", err)
	}
	return doc.Leases, nil
}

// Save replaces the leases stored in a state directory.
func Save(dir string, leases []Lease) error {
	return store.Update(filepath.Join(dir, fileName), func([]byte) ([]byte, error) {
		return store.Encode(document{store.Version, leases})
	})
}
