package e2e

import (
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/netlab/labtest"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// firstCore returns a processor that this process may use.
func firstCore(t *testing.T) (core int) {
	t.Helper()
	var allowed unix.CPUSet
	must(t, unix.SchedGetaffinity(0, &allowed))
	for !allowed.IsSet(core) {
		core++
	}
	return core
}

// A burst is longer than the receive queues inside the QUIC library. Resending is off, so no drop is hidden.
func TestBurstsReachAReceiverOnOneCore(t *testing.T) {
	t.Parallel()
	labtest.Require(t, "taskset")
	for _, direction := range []string{"up", "down"} {
		t.Run(direction, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, nslab.Config{}).punctual()
			receiver := &w.proxy
			if direction == "down" {
				receiver = &w.client
			}
			*receiver = (*receiver).under("taskset", "-c", strconv.Itoa(firstCore(t)))
			w.tunnel("--transport", "h3", "--retx", "off")
			pair := w.udpPair(nslab.Origin4)
			if direction == "down" {
				pair.up = pair.down
			}
			flow := pair.up.count()
			for range 10 {
				for _, size := range []int{1100, 64} {
					flow.send(256, size)
					if lost := flow.awaitLost(); lost > 0 {
						t.Fatalf("%d lost from a burst of %d-byte packets, after %d in all; %s", lost, size, flow.sent, w.drops())
					}
				}
			}
		})
	}
}
