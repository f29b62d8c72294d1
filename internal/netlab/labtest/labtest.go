// Package labtest gives tests a lab of namespaces, or the reason for having none.
package labtest

import (
	"os"
	"os/exec"
	"sync"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

var check = sync.OnceValue(nslab.Check)

// Unavailable skips the test because the machine lacks something. Under CI=true
// it fails instead, so that no test goes unrun unnoticed.
func Unavailable(t testing.TB, reason error) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("CI must be able to run this test: %v", reason)
	}
	t.Skip(reason)
}

// Require ends the test unless it can make namespaces and find the commands.
func Require(t testing.TB, commands ...string) {
	t.Helper()
	if err := check(); err != nil {
		Unavailable(t, err)
	}
	for _, name := range commands {
		if _, err := exec.LookPath(name); err != nil {
			Unavailable(t, err)
		}
	}
}

// Topology returns the usual lab, which closes with the test.
func Topology(t testing.TB, c nslab.Config) *nslab.Topology {
	t.Helper()
	Require(t)
	top, err := nslab.NewTopology(c)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(top.Close)
	return top
}
