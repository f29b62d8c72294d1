package client

import (
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"slices"

	"github.com/tunnelctl/tunnelctl/internal/store"
)

const claimName = "claim.json"

// A claim is what it takes to replace a tunnel at the proxy. After a crash the
// dead tunnel still holds its addresses, on which the host's connections depend.
type claim struct {
	Version int `json:"version"`
	// Boot keeps copies of one disk from taking a tunnel from each other for ever.
	Boot      string         `json:"boot"`
	Endpoints []string       `json:"endpoints"` // no other proxy is told
	Client    string         `json:"client"`
	Addresses []netip.Prefix `json:"addresses"`
}

// A claimFile keeps a claim while its tunnel is open. Its user must hold the
// state directory. Its errors are ignored, since they cost only the addresses.
type claimFile struct {
	claim
	path string // empty if the file is a newer version's
}

// openClaim returns the claim that a crash left, if it fits fresh, and otherwise fresh.
func openClaim(dir string, fresh claim) *claimFile {
	fresh.Version = store.Version
	f := &claimFile{fresh, filepath.Join(dir, claimName)}
	data, _ := os.ReadFile(f.path)
	var left claim
	switch err := store.Decode(f.path, data, &left); {
	case errors.Is(err, store.ErrNewer):
		f.path = ""
	case err == nil && left.Boot == fresh.Boot && slices.Equal(left.Endpoints, fresh.Endpoints):
		f.claim = left
	}
	return f
}

func (f *claimFile) keep(addresses []netip.Prefix) {
	if f.path == "" || len(addresses) == 0 || slices.Equal(addresses, f.Addresses) {
		return
	}
	f.Addresses = addresses
	if data, err := store.Encode(f.claim); err == nil {
		_ = store.WriteUnsynced(f.path, data)
	}
}

func (f *claimFile) remove() {
	if f.path != "" {
		_ = os.Remove(f.path)
	}
}
