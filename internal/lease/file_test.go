package lease

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestLoadReadsVersion1AndRefusesOthers(t *testing.T) {
	dir := t.TempDir()
	load := func(text string) ([]Lease, error) {
		if err := os.WriteFile(filepath.Join(dir, fileName), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return Load(dir)
	}
	got, err := load(`{"version":1,"leases":[{"address":"10.0.0.2","user":"laptop","used":"2030-01-01T00:00:00Z"}]}`)
	if want := []Lease{{Addr: netip.MustParseAddr("10.0.0.2"), User: "laptop", Used: start}}; err != nil || !slices.Equal(got, want) {
		t.Errorf("loaded %v, %v", got, err)
	}
	for text, want := range map[string]string{`{"version":2}`: "upgrade", `{"version":1,"lea`: "damaged"} {
		if _, err := load(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", text, err, want)
		}
	}
}
