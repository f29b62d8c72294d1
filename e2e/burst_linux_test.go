package e2e

import (
	"slices"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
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
	for name, d := range map[string]netlab.Direction{"up": netlab.Up, "down": netlab.Down} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, nslab.Config{}).punctual()
			receiver := [...]**node{netlab.Up: &w.proxy, netlab.Down: &w.client}[d]
			*receiver = (*receiver).under("taskset", "-c", strconv.Itoa(firstCore(t)))
			proxy, client := w.tunnel("--transport", "h3", "--retx", "off")
			sender := [...]*process{netlab.Up: client, netlab.Down: proxy}[d]
			flow := w.udpPair(nslab.Origin4).flows()[d].count()

			// If the machine stalls for 100 ms, CoDel rightly drops at the sender. That excuses a few bursts.
			excuses, excused := 3, 0
			for _, size := range slices.Repeat([]int{1100, 64}, 10) {
				sender.Signal(unix.SIGSTOP) // so that it finds the whole burst waiting
				flow.send(256, size)
				sender.Signal(unix.SIGCONT)
				lost := flow.awaitLost()
				if lost == excused {
					continue
				}
				codel := w.client.status().Drops["codel"] + w.proxy.peers()[0].Drops["codel"]
				t.Logf("%d of %d lost; %s", lost, flow.sent, w.drops())
				if excuses--; excuses < 0 || lost != int(codel) {
					t.Fatalf("a burst of %d-byte packets did not arrive whole", size)
				}
				excused = lost
			}
		})
	}
}
