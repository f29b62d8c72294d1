package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/product"
)

// daemon starts the client as a service would.
func (n *node) daemon(flags ...string) *process {
	n.t.Helper()
	p := n.start(append([]string{"daemon"}, flags...)...)
	p.awaitLog("daemon ready")
	return p
}

// requireRefusal runs a verb that must fail with this exit code and text.
func (n *node) requireRefusal(code int, text string, args ...string) {
	n.t.Helper()
	if o := n.try(args...); o.code != code || !strings.Contains(o.stderr, text) {
		n.t.Fatalf("%s: exit %d with %q, want %d with %q", args, o.code, o.stderr, code, text)
	}
}

func (n *node) requireState(want string) product.Status {
	n.t.Helper()
	s := n.status()
	if s.State != want {
		n.t.Fatalf("the tunnel is %s (%s), want %s", s.State, s.Error, want)
	}
	return s
}

func (n *node) awaitNoProcess() {
	n.t.Helper()
	eventually(n.t, "the daemon to end", func() error {
		pids := n.Pids()
		return unless(len(pids) == 0, "%v still run", pids)
	})
}

// revokedInvite returns the path, on the client, of an invite that the proxy refuses.
func (w *world) revokedInvite() string {
	w.t.Helper()
	path := w.client.write("/run/revoked.invite", w.proxy.invite("revoked", endpoint4).Invite)
	w.proxy.ctl("invite", "revoke", "revoked")
	return path
}

func TestUpStartsADaemonThatEndsWithItsTunnel(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.serve()
	c, before := w.client, w.client.snapshot()

	c.requireRefusal(1, "token", "up", w.revokedInvite())
	c.requireSnapshot(before)
	c.awaitNoProcess()

	if out := c.ctl("up", w.inviteFile()); !strings.Contains(out, "Connected to "+endpoint4) {
		t.Errorf("up printed %q", out)
	}
	c.requireState("up")
	flow := c.stream(nslab.Origin4)
	c.ctl("up", w.inviteFile())
	flow.awaitFlow()

	// A script leaves no time for the old daemon to end. The last tunnel needs no file.
	c.sh(fmt.Sprintf("rm %s; for i in 1 2 3; do %s down; %[2]s up; done", w.inviteFile(), tunnelctl(t)))
	c.awaitPing(nslab.Origin4)
	if loose := c.sh("find /var/lib/tunnelctl -type f -perm /077"); loose != "" {
		t.Errorf("others may read %s", loose)
	}

	c.ctl("down")
	c.requireSnapshot(before)
	c.awaitNoProcess()
	c.ctl("down")
	c.requireState("down")
}

func TestSimultaneousUpsShareOneDaemon(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.serve()
	var ups []*process
	for range 4 {
		ups = append(ups, w.client.start("up", w.inviteFile()))
	}
	for _, up := range ups {
		if code := up.awaitExit(); code != 0 {
			t.Errorf("exit %d", code)
		}
	}
	if peers := w.proxy.peers(); len(peers) != 1 {
		t.Errorf("the proxy has %d tunnels", len(peers))
	}
	w.client.ctl("down")
	w.client.awaitNoProcess()
}

func TestAnUpThatIsGivenUpLeavesNothing(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.sh("nft 'add table inet silence; add chain inet silence in { type filter hook input priority 0; policy drop; }'")
	c, before := w.client, w.client.snapshot()
	for _, giveUp := range []func(*process){
		func(up *process) { up.Signal(syscall.SIGINT) },
		func(up *process) { up.kill() },
		func(*process) { c.ctl("down") },
	} {
		up := c.start("up", w.inviteFile(), "--kill-switch")
		c.awaitStatus("the attempt", func(s product.Status) bool { return s.State == "connecting" })
		if giveUp(up); up.awaitExit() == 0 {
			t.Error("up reported success")
		}
		c.awaitNoProcess()
		c.requireSnapshot(before)
	}
}

func TestTheTunnelComesBackAfterARebootIfItWasUp(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	proxy := w.proxy.serve()
	c, before := w.client, w.client.snapshot()
	service := c.daemon()
	reboot := func() {
		service.stop()
		c.requireSnapshot(before)
		c.sh("rm -r /run/tunnelctl")
		service = c.daemon()
	}
	c.ctl("up", w.inviteFile())
	c.ctl("set", "--retx", "5")

	// At boot the proxy is often out of reach.
	proxy.stop()
	reboot()
	c.requireState("connecting")
	w.proxy.serve()
	c.awaitStatus("the tunnel as it was set", func(s product.Status) bool { return s.State == "up" && s.RetxLimit == 5 })
	c.awaitPing(nslab.Origin4)

	// The proxy has not noticed the crash, and still holds the addresses.
	running := c.status()
	service.kill()
	service = c.daemon()
	c.awaitTunnelState("up")
	w.requireKept(running)
	c.awaitPing(nslab.Origin4)

	c.ctl("down")
	service.requireAlive()
	reboot()
	c.requireState("down")
}

func TestDownClearsWhatAKilledDaemonLeft(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.serve()
	c, before := w.client, w.client.snapshot()
	c.ctl("up", w.inviteFile())
	// Neither verb may depend on the kernel having finished with the old daemon.
	for _, args := range [][]string{{"down"}, {"up"}, {"up", "--kill-switch"}} {
		for _, pid := range c.Pids() {
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
		c.ctl(args...)
	}
	c.killAll()
	if s := c.requireState("down"); len(s.Warnings) != 1 || !strings.Contains(s.Warnings[0], "tunnelctl down") {
		t.Errorf("the warnings are %q", s.Warnings)
	}
	c.as(nslab.Nobody).requireRefusal(1, "sudo", "down")

	c.requireRefusal(1, "kill switch holds", "up", w.revokedInvite())
	if before.diff(c.snapshot()) == "" {
		t.Error("a failed up lifted the kill switch")
	}
	c.awaitNoProcess()
	if s := c.requireState("down"); len(s.Warnings) != 1 {
		t.Errorf("with the kill switch in force, the warnings are %q", s.Warnings)
	}
	c.ctl("down")
	c.requireSnapshot(before)
	if s := c.requireState("down"); len(s.Warnings) != 0 {
		t.Errorf("after down, the warnings are %q", s.Warnings)
	}
	c.daemon()
	c.requireState("down")
}

func TestSetChangesATunnelWithoutReconnecting(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	_, up := w.tunnel("--exclude", "203.0.113.0/24")
	c := w.client
	flow := c.stream(nslab.Origin4)

	c.ctl("set", "--retx", "2", "--mtu", "1290", "--pacing", "off", "--dns", nslab.Origin4.String())
	c.awaitStatus("the new settings", func(s product.Status) bool {
		return s.RetxLimit == 2 && s.MTU == 1290 && s.Controller == "reno" && slices.Contains(s.DNS, nslab.Origin4)
	})
	c.requireRefusal(2, "retx-min", "set", "--retx-min", "9", "--retx-max", "3", "--mtu", "1300")
	c.ctl("set", "--include", nslab.Origin4.String(), "--dns", "off")
	s := c.awaitStatus("one route", func(s product.Status) bool { return len(s.Routes) == 1 && s.Routes[0].Addr() == nslab.Origin4 })
	if s.MTU != 1290 || s.Reconnects != 0 || c.ping(nslab.Origin6) == nil {
		t.Errorf("the MTU is %d after %d reconnections, or the old routes are still there", s.MTU, s.Reconnects)
	}
	c.ctl("set", "--include", "")
	c.awaitPing(nslab.Origin6)
	flow.awaitFlow()

	c.requireRefusal(1, "foreground", "up", w.inviteFile())
	c.ctl("down")
	if code := up.awaitExit(); code != 0 {
		t.Errorf("exit %d after down", code)
	}
}

func TestSavedProfilesOutliveTheirFiles(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.serve()
	c, inv := w.client, w.proxy.invite("work", endpoint6)
	c.write("/etc/vpn/work.invite", inv.Invite)
	c.ctl("profile", "add", "work", c.write("/etc/vpn/work.toml", "invite-file = 'work.invite'\nretx = 4\n"))
	c.ctl("profile", "add", "stale", w.revokedInvite())
	c.sh("rm -r /etc/vpn")
	offline := c.ctl("profile", "show", "work")

	c.ctl("up", "work")
	c.awaitStatus("the profile's settings", func(s product.Status) bool { return s.Endpoint == endpoint6 && s.RetxLimit == 4 })
	if online := c.ctl("profile", "show", "work"); online != offline || strings.Contains(online, inv.Token) {
		t.Errorf("the daemon shows\n%s\nand the file\n%s", online, offline)
	}

	c.requireRefusal(1, "previous tunnel", "up", "stale")
	c.awaitStatus("the first tunnel again", func(s product.Status) bool { return s.State == "up" && s.Endpoint == endpoint6 })
	c.ctl("profile", "remove", "stale")
	c.requireRefusal(2, "no saved profile", "up", "stale")
	c.awaitPing(nslab.Origin4)
}
