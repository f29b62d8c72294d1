package config

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// SystemStateDir is where root keeps state.
func SystemStateDir() string {
	if runtime.GOOS == "darwin" {
		return "/Library/Application Support/tunnelctl"
	}
	return "/var/lib/tunnelctl"
}

// UserStateDir is where an ordinary user keeps state.
func UserStateDir() string {
	if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "tunnelctl")
	}
	home, err := os.UserHomeDir()
	switch {
	case err != nil:
		return filepath.Join("/nonexistent", strconv.Itoa(os.Geteuid())) // fails on first use, where a shared /tmp would leak
	case runtime.GOOS == "darwin":
		return filepath.Join(home, "Library", "Application Support", "tunnelctl")
	}
	return filepath.Join(home, ".local", "state", "tunnelctl")
}

// WritableStateDir is UserStateDir or, for a user who cannot write there, such as
// "nobody", a private folder among the temporary files. It suits state that may be lost.
func WritableStateDir() string {
	dir := UserStateDir()
	if canCreate(dir) {
		return dir
	}
	spare := filepath.Join(os.TempDir(), "tunnelctl-"+strconv.Itoa(os.Geteuid()))
	_ = os.Mkdir(spare, 0o700) // made now, so that nobody else can make it after the check
	info, err := os.Lstat(spare)
	if err != nil || !info.IsDir() || info.Mode().Perm() != 0o700 || int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid() {
		return dir
	}
	return spare
}

func canCreate(dir string) bool {
	err := unix.Access(dir, unix.W_OK|unix.X_OK)
	if parent := filepath.Dir(dir); errors.Is(err, fs.ErrNotExist) && parent != dir {
		return canCreate(parent)
	}
	return err == nil
}

// SystemSocket is root's control socket of the given name.
func SystemSocket(name string) string {
	if runtime.GOOS == "darwin" {
		return "/var/run/tunnelctl/" + name + ".sock"
	}
	return "/run/tunnelctl/" + name + ".sock"
}
