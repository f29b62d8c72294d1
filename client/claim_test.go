package client

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestAClaimPassesOnlyToTheSameTunnelAfterACrash(t *testing.T) {
	held := []netip.Prefix{netip.MustParsePrefix("100.96.0.2/32")}
	for name, c := range map[string]struct {
		boot, endpoint string
		closed, passes bool
	}{
		"a crash":       {"first", "a:443", false, true},
		"a clean end":   {"first", "a:443", true, false},
		"a reboot":      {"second", "a:443", false, false},
		"another proxy": {"first", "b:443", false, false},
	} {
		dir := t.TempDir()
		old := openClaim(dir, claim{Boot: "first", Endpoints: []string{"a:443"}, Client: "old"})
		if old.keep(held); c.closed {
			old.remove()
		}
		next := openClaim(dir, claim{Boot: c.boot, Endpoints: []string{c.endpoint}, Client: "new"})
		if (next.Client == "old") != c.passes || slices.Equal(next.Addresses, held) != c.passes {
			t.Errorf("after %s the claim is %+v", name, next.claim)
		}
	}
}

func TestANewerClaimIsLeftAlone(t *testing.T) {
	const newer = `{"version": 2}`
	path := filepath.Join(t.TempDir(), claimName)
	if err := os.WriteFile(path, []byte(newer), 0o600); err != nil {
		t.Fatal(err)
	}
	f := openClaim(filepath.Dir(path), claim{})
	f.keep([]netip.Prefix{netip.MustParsePrefix("100.96.0.2/32")})
	f.remove()
	if data, err := os.ReadFile(path); string(data) != newer {
		t.Errorf("the file is now %q (%v)", data, err)
	}
}
