package e2e

import (
	"sync/atomic"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/labtest"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// RFC 9484, section 10; RFC 8899, section 3.
func TestOuterPacketsAreUnmarkedAndUnfragmented(t *testing.T) {
	t.Parallel()
	labtest.Require(t, "ping")
	w := newWorld(t, nslab.Config{LastMile: shaped(netlab.Shape{})})
	var seen, marked, divisible atomic.Int32
	w.LastMile.Tap(func(_ netlab.Direction, pkt []byte) {
		if len(pkt) > 20 && pkt[0]>>4 == 4 && pkt[9] == 17 {
			seen.Add(1)
			if pkt[1] != 0 {
				marked.Add(1)
			}
			if pkt[6]&0x40 == 0 {
				divisible.Add(1)
			}
		}
	})
	w.tunnel()
	w.client.sh("ping -c 5 -i 0.02 -Q 0xba " + nslab.Origin4.String()) // expedited, and ECN-capable
	if seen.Load() < 10 || marked.Load() > 0 || divisible.Load() > 0 {
		t.Errorf("of %d outer packets, %d had DSCP or ECN bits, and %d lacked Don't Fragment", seen.Load(), marked.Load(), divisible.Load())
	}
}
