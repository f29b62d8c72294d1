package e2e

import (
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// fussyWorld has a client on which "up" has to change every kind of thing, and
// which has settings of its own that must survive.
func fussyWorld(t *testing.T) (w *world, flags []string) {
	t.Helper()
	w = newWorld(t, nslab.Config{Router: true})
	w.client.sh(`
		cd /proc/sys/net/ipv4/conf
		echo 1 >all/rp_filter; echo 0 >all/accept_redirects; echo 1 >eth0/forwarding
		mv /etc/resolv.conf /run/resolv.conf; ln -s ../run/resolv.conf /etc/resolv.conf
		ip rule add to 10.3.0.0/16 table 77; ip route add 10.3.0.0/16 dev eth0 table 77
		nft add table inet theirs`)
	w.proxy.serve("--dns", nslab.Origin4.String(), "--max-tunnels-per-user", "100")
	invite := w.client.write("/run/site.invite", w.proxy.invite("site", endpoint4, "--grant", "10.4.0.0/24", "--grant", "fd04::/64").Invite)
	return w, []string{invite, "--advertise", "10.4.0.0/24", "--advertise", "fd04::/64", "--kill-switch"}
}

func TestHostIsRestoredHoweverTheTunnelEnds(t *testing.T) {
	t.Parallel()
	w, flags := fussyWorld(t)
	before := w.client.snapshot()
	up := func() *process {
		p := w.client.up(flags...)
		w.client.awaitPing(nslab.Origin4)
		changes := before.diff(w.client.snapshot())
		for _, kind := range []string{"addr ", "route ", "rule-4 ", "rule-6 ", "nft ", "resolv.conf ", "/proc/sys/net/ipv4/ip_forward"} {
			if !strings.Contains(changes, "+ "+kind) {
				t.Fatalf("up changed no %s:\n%s", kind, changes)
			}
		}
		return p
	}
	for _, ending := range []struct {
		name string
		run  func()
	}{
		{"down", func() { up(); w.client.ctl("down") }},
		{"SIGTERM", func() { up().stop() }},
		{"SIGKILL, down", func() { up().kill(); w.client.ctl("down") }},
		{"SIGKILL, up, down", func() { up().kill(); up(); w.client.ctl("down") }},
		{"down of a daemon", func() { w.client.ctl(append([]string{"up"}, flags...)...); w.client.ctl("down") }},
		{"an up that fails at its last step", func() {
			w.client.sh("mount --bind -o ro /run/resolv.conf /run/resolv.conf")
			if o := w.client.try(append([]string{"up", "--foreground"}, flags...)...); o.code != 1 || !strings.Contains(o.stderr, "--dns off") {
				t.Fatalf("up with a read-only resolv.conf: exit %d\n%s", o.code, o.stderr)
			}
			w.client.sh("umount /run/resolv.conf")
		}},
		{"a refused up", func() {
			w.proxy.ctl("invite", "revoke", "site")
			for _, verb := range [][]string{{"up"}, {"up", "--foreground"}} {
				if o := w.client.try(append(verb, flags...)...); o.code != 1 {
					t.Fatalf("%v with a revoked token: exit %d\n%s", verb, o.code, o.stderr)
				}
				w.client.requireSnapshot(before)
			}
		}},
	} {
		ending.run()
		if diff := before.diff(w.client.snapshot()); diff != "" {
			t.Fatalf("after %s the host is not as it was:\n%s", ending.name, diff)
		}
		w.client.killAll()
	}
}

func TestHostIsRestoredAfterKillAtAnyMomentOfUp(t *testing.T) {
	t.Parallel()
	const rounds = 50
	w, flags := fussyWorld(t)
	before := w.client.snapshot()
	args := append([]string{"up", "--foreground"}, flags...)

	// Moments are tied to the steps of up, so that they cover it on a machine of any speed.
	exists := func(path string) func() bool {
		return func() bool { _, err := os.Stat(path); return err == nil }
	}
	steps := []func() bool{
		func() bool { return true },
		exists("/var/lib/tunnelctl/host-client.json"),
		func() bool {
			v, _ := os.ReadFile("/proc/sys/net/ipv4/conf/all/src_valid_mark")
			return string(v) == "1\n"
		},
		func() bool { v, _ := os.ReadFile("/proc/sys/net/ipv4/ip_forward"); return string(v) == "1\n" },
		func() bool { _, err := os.Readlink("/etc/resolv.conf"); return err != nil },
	}
	// awaitStep returns how long the step took to come.
	awaitStep := func(step int) time.Duration {
		start := time.Now()
		must(t, w.Client.Do(func() error {
			for !steps[step]() && time.Since(start) < patience {
				time.Sleep(50 * time.Microsecond)
			}
			return unless(steps[step](), "up never reached step %d", step)
		}))
		return time.Since(start)
	}
	lengths := make([]time.Duration, len(steps))
	p := w.client.start(args...)
	for step := 1; step < len(steps); step++ {
		lengths[step-1] = awaitStep(step)
	}
	p.stop()
	t.Logf("the steps took %v", lengths)

	random := rand.New(rand.NewPCG(4, 50))
	states := map[int]bool{}
	for round := range rounds {
		step := round % len(steps)
		delay := time.Duration(random.Float64() * float64(lengths[step]+time.Millisecond))
		p := w.client.start(args...)
		awaitStep(step)
		time.Sleep(delay)
		p.kill()
		states[strings.Count(before.diff(w.client.snapshot()), "\n")] = true
		w.client.ctl("down")
		if diff := before.diff(w.client.snapshot()); diff != "" {
			t.Fatalf("killed %v after step %d, and then down left:\n%s", delay, step, diff)
		}
	}
	t.Logf("the kills left %d different states", len(states))
	if len(states) < 3 {
		t.Errorf("no kill caught up half done")
	}
}

func TestProxyHostIsRestored(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.sh("cd /proc/sys/net; echo 0 >ipv4/conf/all/accept_redirects; echo 1 >ipv4/conf/lo/forwarding; echo 0 >ipv6/conf/eth1/accept_ra")
	before := w.proxy.snapshot()
	proxy, _ := w.tunnel()
	w.client.awaitPing(nslab.Origin6)
	// Turning forwarding on would otherwise cost a default route learnt from a router.
	if got := w.proxy.sh("cd /proc/sys/net/ipv6/conf; cat eth0/accept_ra eth1/accept_ra"); got != "2\n0\n" {
		t.Errorf("accept_ra is %q, want 2 where it was 1, and 0 where it was 0", got)
	}
	proxy.stop()
	w.proxy.requireSnapshot(before)

	w.proxy.serve().kill()
	if before.diff(w.proxy.snapshot()) == "" {
		t.Fatal("the killed proxy left nothing to clear")
	}
	w.proxy.serve().stop()
	w.proxy.requireSnapshot(before)
}
