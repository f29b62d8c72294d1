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
	// dozens of times a second. While busyRate bytes a second are allocated, as
	// measured over busyPeriod, the heap may grow by a headroom between collections.
	busyRate       = 30 << 20
	busyPeriod     = 500 * time.Millisecond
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
		afterCollection(collector{headroom: headroom, since: time.Now()})
	}
}

type collector struct {
	headroom  uint64
	since     time.Time
	allocated uint64 // by then
}

// afterCollection adjusts the collector once the next collection has ended, and so on.
func afterCollection(c collector) {
	runtime.AddCleanup(new([32]byte), func(c collector) {
		if elapsed := time.Since(c.since); elapsed >= busyPeriod {
			heap := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/heap/live:bytes"}}
			metrics.Read(heap)
			allocated, live := heap[0].Value.Uint64(), max(heap[1].Value.Uint64(), 4<<20)
			percent := 100
			if float64(allocated-c.allocated) >= busyRate*elapsed.Seconds() {
				percent = max(int(100*c.headroom/live), percent)
			}
			debug.SetGCPercent(percent)
			c.since, c.allocated = time.Now(), allocated
		}
		afterCollection(c)
	}, c)
}
