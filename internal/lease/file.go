package lease

import (
	"fmt"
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
	var doc document
	if err := store.Load(filepath.Join(dir, fileName), &doc); err != nil {
		return nil, fmt.Errorf("%w; removing the file loses only who had which address", err)
	}
	return doc.Leases, nil
}

// Save replaces the leases stored in a state directory.
func Save(dir string, leases []Lease) error {
	return store.Save(filepath.Join(dir, fileName), document{store.Version, leases})
}
