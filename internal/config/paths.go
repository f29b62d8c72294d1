package config

import (
	"os"
	"path/filepath"
	"runtime"
	"strconv"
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

// SystemSocket is root's control socket of the given name.
func SystemSocket(name string) string {
	if runtime.GOOS == "darwin" {
		return "/var/run/tunnelctl/" + name + ".sock"
	}
	return "/run/tunnelctl/" + name + ".sock"
}
