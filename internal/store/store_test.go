package store

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

func TestWriteFileIsPrivateAndLeavesNothingElse(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "secret")
	for _, content := range []string{"first", "second"} {
		if err := WriteFile(path, []byte(content)); err != nil {
			t.Fatal(err)
		}
		if got, _ := os.ReadFile(path); string(got) != content {
			t.Errorf("read %q, want %q", got, content)
		}
	}
	if info, _ := os.Stat(path); info.Mode().Perm() != 0o600 {
		t.Errorf("mode %v, want 0600", info.Mode())
	}
	if entries, _ := os.ReadDir(filepath.Dir(path)); len(entries) != 1 {
		t.Errorf("the directory holds %v", entries)
	}
}

func TestConcurrentUpdatesAllTakeEffect(t *testing.T) {
	path := filepath.Join(t.TempDir(), "tally")
	var wg sync.WaitGroup
	for range 20 {
		wg.Go(func() {
			if err := Update(path, func(old []byte) ([]byte, error) { return append(old, 'x'), nil }); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	if got, _ := os.ReadFile(path); len(got) != 20 {
		t.Errorf("%d of 20 updates took effect", len(got))
	}
}

func TestFailedUpdateKeepsTheFileAndClearsLeftovers(t *testing.T) {
	dir := t.TempDir()
	path, leftover := filepath.Join(dir, "f"), filepath.Join(dir, ".f.tmp-1")
	if err := errors.Join(WriteFile(path, []byte("kept")), os.WriteFile(leftover, nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	refused := errors.New("refused")
	if err := Update(path, func([]byte) ([]byte, error) { return []byte("lost"), refused }); !errors.Is(err, refused) {
		t.Errorf("got %v, want the change's error", err)
	}
	if got, _ := os.ReadFile(path); string(got) != "kept" {
		t.Errorf("the file now holds %q", got)
	}
	if _, err := os.Stat(leftover); err == nil {
		t.Error("a killed writer's file is still there")
	}
}

func TestTryLock(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	unlock, err := TryLock(path)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := TryLock(path); !errors.Is(err, ErrLocked) {
		t.Errorf("a second lock gave %v, want ErrLocked", err)
	}
	unlock()
	if unlock, err = TryLock(path); err != nil {
		t.Fatalf("after unlocking: %v", err)
	}
	unlock()
}

func TestDecodeChecksTheVersion(t *testing.T) {
	for doc, want := range map[string]string{
		`{"version":2,"n":"changed type"}`: "upgrade tunnelctl",
		`{"n":1}`:                          "no format version",
		`{"version":1,`:                    "damaged",
	} {
		var v struct{ N int }
		if err := Decode("f", []byte(doc), &v); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %q", doc, err, want)
		}
	}
}
