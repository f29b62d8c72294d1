package main

import (
	"fmt"
	"os"
	"runtime/pprof"
)

// profileCPU writes a CPU profile to $TUNNELCTL_CPU_PROFILE, if that is set, until stop is called.
func profileCPU() (stop func()) {
	path := os.Getenv("TUNNELCTL_CPU_PROFILE")
	if path == "" {
		return func() {}
	}
	f, err := os.Create(path)
	if err == nil {
		err = pprof.StartCPUProfile(f)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "tunnelctl: $TUNNELCTL_CPU_PROFILE:", err)
		os.Exit(exitUsage)
	}
	return func() {
		pprof.StopCPUProfile()
		f.Close()
	}
}
