package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// quic-go allocates for every packet, so under load a small heap is collected
	// dozens of times a second. While collections come within busyGap of each
	// other, the heap may grow by headroom between them.
	busyGap        = 300 * time.Millisecond
	clientHeadroom = 20 << 20
	proxyHeadroom  = 40 << 20
)

// tuneClient keeps to one processor. A packet passes through five goroutines,
// and a hand-off within a core costs far less than one between cores.
func tuneClient() { tuneRuntime(1, clientHeadroom) }

// tuneProxy takes half of the processors, over which its clients' connections
// spread. The kernel needs the rest to forward their packets.
func tuneProxy() { tuneRuntime(max(runtime.GOMAXPROCS(0)/2, 1), proxyHeadroom) }

// tuneRuntime leaves alone whatever the environment sets.
func tuneRuntime(processors int, headroom uint64) {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(processors)
	}
	if os.Getenv("GOGC") == "" {
		afterCollection(collector{headroom: headroom, percent: 100})
	}
}

type collector struct {
	headroom uint64
	percent  int
	last     time.Time
}

// afterCollection adjusts the collector once the next collection has ended, and so on.
func afterCollection(c collector) {
	runtime.AddCleanup(new([32]byte), func(c collector) {
		percent := 100
		if time.Since(c.last) < busyGap {
			live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
			metrics.Read(live)
			percent = max(int(2*c.headroom/max(live[0].Value.Uint64(), 4<<20))*50, percent)
		}
		if percent != c.percent {
			debug.SetGCPercent(percent)
		}
		afterCollection(collector{c.headroom, percent, time.Now()})
	}, c)
}
