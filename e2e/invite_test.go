package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// An inviteDir is a state directory, in which the invite verbs need no privilege.
type inviteDir struct {
	t    *testing.T
	path string
}

func (d inviteDir) verb(args ...string) *exec.Cmd {
	return tunnelctl(d.t).Command(append([]string{"--state-dir", d.path, "invite"}, args...)...)
}

func (d inviteDir) add(name string) *exec.Cmd {
	return d.verb("add", name, "--json", "--endpoint", "vpn.example.net")
}

func (d inviteDir) names() map[string]bool {
	d.t.Helper()
	out, err := d.verb("list", "--json").CombinedOutput()
	var users []struct{ Name string }
	if err != nil || json.Unmarshal(out, &users) != nil {
		d.t.Fatalf("invite list: %v: %s", err, out)
	}
	names := map[string]bool{}
	for _, u := range users {
		names[u.Name] = true
	}
	return names
}

func TestSimultaneousInvitesAllTakeEffect(t *testing.T) {
	t.Parallel()
	d := inviteDir{t, t.TempDir()}
	pins := make([]string, 20)
	var all sync.WaitGroup
	for i := range pins {
		cmd := d.add(fmt.Sprint("user", i))
		all.Go(func() {
			var added struct{ Pin string }
			if out, err := cmd.CombinedOutput(); err != nil || json.Unmarshal(out, &added) != nil {
				t.Errorf("%v: %s", err, out)
			}
			pins[i] = added.Pin
		})
	}
	all.Wait()
	if names := d.names(); len(names) != len(pins) || len(slices.Compact(pins)) != 1 || pins[0] == "" {
		t.Errorf("the users are %v, with the pins %q", names, pins)
	}
}

func TestAKilledInviteVerbChangesOneUserOrNone(t *testing.T) {
	t.Parallel()
	d, r := inviteDir{t, t.TempDir()}, rand.New(rand.NewPCG(1, 0))
	must(t, d.add("first").Run())
	start := time.Now()
	must(t, d.add("second").Run())
	usual, before := time.Since(start), d.names()
	for range 50 {
		name := fmt.Sprint("user", r.IntN(4))
		cmd, changed := d.add(name), maps.Clone(before)
		if changed[name] = true; before[name] {
			cmd = d.verb("revoke", name)
			delete(changed, name)
		}
		must(t, cmd.Start())
		time.Sleep(time.Duration(r.Int64N(int64(usual)))) // the moment of the kill
		_ = cmd.Process.Kill()
		finished := cmd.Wait() == nil
		after := d.names()
		if !maps.Equal(after, changed) && (finished || !maps.Equal(after, before)) {
			t.Fatalf("%v turned %v into %v", cmd.Args, before, after)
		}
		before = after
	}
	must(t, d.add("last").Run())
}

func TestAFullDiskLosesNeitherUsersNorLeases(t *testing.T) {
	t.Parallel()
	const dir, sums = "/var/lib/tunnelctl", "cd /var/lib/tunnelctl; sha256sum key.pem users.json leases.json"
	w := newWorld(t, nslab.Config{})
	w.proxy.sh("mkdir -p " + dir + "; mount -t tmpfs -o size=128k small " + dir)
	second := w.proxy.invite("second", endpoint4)
	proxy, client := w.tunnel()
	client.stop()
	eventually(t, "the leases", func() error { _, err := w.Proxy.ReadFile(dir + "/leases.json"); return err })
	stored := w.proxy.sh(sums)

	w.proxy.sh("! head -c 1M /dev/zero >" + dir + "/filler")
	for _, args := range [][]string{{"invite", "add", "third", "--endpoint", endpoint4}, {"invite", "revoke", "second"}} {
		if o := w.proxy.try(args...); o.code != 1 || o.stdout != "" || !strings.Contains(o.stderr, "no space left") {
			t.Errorf("%v: %+v", args, o)
		}
	}
	w.client.up(second.Invite)
	w.client.awaitPing(nslab.Origin4)
	proxy.awaitLog("leases are not being stored")
	if after := w.proxy.sh(sums); after != stored {
		t.Errorf("the files were\n%sand are\n%s", stored, after)
	}

	// An invite that cannot be printed leaves its name free.
	w.proxy.sh("rm " + dir + "/filler")
	w.proxy.sh(fmt.Sprintf("! %s invite add third --endpoint %s >/dev/full", tunnelctl(t), endpoint4))
	w.proxy.invite("third", endpoint4)
}
