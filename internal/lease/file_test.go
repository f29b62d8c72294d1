package lease

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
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

// writerVariable makes the test binary save ever newer leases in a directory.
const writerVariable = "LEASE_TEST_WRITER"

func generation(n int) []Lease {
	return slices.Repeat([]Lease{{Addr: netip.MustParseAddr("10.0.0.2"), User: strconv.Itoa(n), Used: start}}, 200)
}

func TestAKilledWriterLeavesItsLastLeasesOrTheNext(t *testing.T) {
	if dir := os.Getenv(writerVariable); dir != "" {
		for n := range 100_000 {
			if err := Save(dir, generation(n)); err != nil {
				t.Fatal(err)
			}
			fmt.Println(n)
		}
		return
	}
	dir, r := t.TempDir(), rand.New(rand.NewPCG(1, 0))
	for range 25 {
		writer := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		writer.Env = append(os.Environ(), writerVariable+"="+dir)
		out, err := writer.StdoutPipe()
		if err != nil || writer.Start() != nil {
			t.Fatal("cannot start the writer", err)
		}
		saved := -1
		for lines := bufio.NewScanner(out); lines.Scan(); {
			if saved++; saved == 0 {
				time.AfterFunc(time.Duration(r.Int64N(int64(10*time.Millisecond))), func() { _ = writer.Process.Kill() })
			}
		}
		_ = writer.Wait()
		if got, err := Load(dir); !slices.Equal(got, generation(saved)) && !slices.Equal(got, generation(saved+1)) {
			t.Fatalf("after generation %d was saved, there are %d leases: %v", saved, len(got), err)
		}
	}
	if files, _ := os.ReadDir(dir); len(files) > 3 {
		t.Errorf("leftovers pile up: %v", files)
	}
}
