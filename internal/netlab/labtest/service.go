package labtest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// servicesVariable is the environment variable that names a directory of
// unpacked Debian packages. Installing those would start services on the machine.
const servicesVariable = "TUNNELCTL_TEST_SERVICES"

// ServicePath finds a file by its installed path, such as "/usr/sbin/haproxy":
// among the unpacked packages, or else on the machine. It ends the test if there is none.
func ServicePath(t testing.TB, path string) string {
	t.Helper()
	for _, candidate := range []string{filepath.Join(os.Getenv(servicesVariable), path), path} {
		if _, err := os.Stat(candidate); err == nil {
			return candidate
		}
	}
	Unavailable(t, fmt.Errorf("%s is neither installed nor unpacked in $%s", path, servicesVariable))
	return ""
}

// Service prepares a run of the program that [ServicePath] finds, with the
// libraries that were unpacked beside it. Start it in a host.
func Service(t testing.TB, path string, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(ServicePath(t, path), args...)
	cmd.Dir = "/"
	cmd.Env = []string{"PATH=" + os.Getenv("PATH")}
	if root := os.Getenv(servicesVariable); root != "" {
		var dirs []string
		for _, pattern := range []string{"lib/*-linux-gnu*", "usr/lib/*-linux-gnu*", "usr/lib/*-linux-gnu*/systemd"} {
			found, _ := filepath.Glob(filepath.Join(root, pattern))
			dirs = append(dirs, found...)
		}
		cmd.Env = append(cmd.Env, "LD_LIBRARY_PATH="+strings.Join(dirs, ":"))
	}
	return cmd
}
