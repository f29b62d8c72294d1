package e2e

import (
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/netlab/labtest"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// demoHost returns a host with no network, and a check that a demo left nothing in it.
func demoHost(t *testing.T, uid uint32) (user *node, requireUntouched func()) {
	labtest.Require(t, "ip", "nft")
	tunnelctl(t)
	lab := new(nslab.Lab)
	t.Cleanup(lab.Close)
	h, err := lab.Host("laptop")
	must(t, err)
	root := newNode(t, h)
	root.sh("mkdir -m 1777 /run/tmp")
	user = root.as(uid).withEnv("TMPDIR=/run/tmp")
	const files = "find /run /var/lib /var/log; cat /proc/self/mounts"
	network, listing := root.snapshot(), root.sh(files)
	return user, func() {
		t.Helper()
		if pids := h.Pids(); len(pids) > 0 {
			t.Errorf("processes %v are left", pids)
		}
		root.requireSnapshot(network)
		if after := root.sh(files); after != listing {
			t.Errorf("files and mounts were:\n%s\nand are:\n%s", listing, after)
		}
	}
}

func TestDemoRunsWithoutPrivilege(t *testing.T) {
	t.Parallel()
	user, requireUntouched := demoHost(t, nslab.Nobody)
	o := user.try("demo")
	rates := regexp.MustCompile(`Download rate +([\d.]+) Mbit/s +([\d.]+) Mbit/s`).FindStringSubmatch(o.stdout)
	if o.code != 0 || o.stderr != "" || rates == nil {
		t.Fatalf("exit %d:\n%s%s", o.code, o.stdout, o.stderr)
	}
	for _, rate := range rates[1:] {
		if mbit, _ := strconv.ParseFloat(rate, 64); mbit <= 0 || mbit > 50 {
			t.Errorf("%s Mbit/s on a link of 50", rate)
		}
	}
	for _, want := range []string{"Using gVisor", "Verified", "RTT1", "RTT2", "limit", "MTU"} {
		if !strings.Contains(o.stdout, want) {
			t.Errorf("no %q in:\n%s", want, o.stdout)
		}
	}
	requireUntouched()
}

func TestDemoAsRootLeavesNothingAfterCtrlC(t *testing.T) {
	t.Parallel()
	root, requireUntouched := demoHost(t, 0)
	demo := root.start("demo")
	demo.awaitLog("extensions off [")
	demo.Signal(os.Interrupt)
	if code, log := demo.awaitExit(), demo.log(); code != 1 || !strings.Contains(log, "Using real TUN devices") || !strings.Contains(log, "interrupted") {
		t.Errorf("exit %d:\n%s", code, log)
	}
	requireUntouched()
}
