package main

import (
	"os"
	"runtime"
)

// tuneClient keeps to one processor. A packet passes through five goroutines,
// and a hand-off within a core costs far less than one between cores.
func tuneClient() { useProcessors(1) }

// tuneProxy takes half of the processors, over which its clients' connections
// spread. The kernel needs the rest to forward their packets.
func tuneProxy() { useProcessors(max(runtime.GOMAXPROCS(0)/2, 1)) }

func useProcessors(n int) {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(n)
	}
}
