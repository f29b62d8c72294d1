package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

const operatorUID = 1500

func TestAnOrdinaryUserMayOnlyReadStatus(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.serve()
	root, inv := w.client, w.proxy.invite("work", endpoint4)
	root.daemon("--operator", fmt.Sprint(operatorUID))
	root.ctl("profile", "add", "work", inv.Invite)
	root.ctl("up", "work")

	user := root.as(nslab.Nobody)
	user.requireState("up")
	if seen := user.ctl("status") + user.ctl("status", "--json"); strings.Contains(seen, inv.Token) {
		t.Errorf("status shows the token: %s", seen)
	}
	for _, line := range []string{"down", "set --mtu 1300", "up", "up work", "up " + w.inviteFile()} {
		user.requireRefusal(1, "sudo", strings.Fields(line)...)
	}
	for _, line := range []string{"list", "show work", "remove work", "add mine " + w.inviteFile()} {
		user.requireRefusal(1, "sudo", strings.Fields("profile "+line+" --socket /run/tunnelctl/client.sock")...)
	}
	if own := user.ctl("profile", "list", "--json"); strings.TrimSpace(own) != "[]" {
		t.Errorf("the user's own profiles are %s", own)
	}
	root.requireState("up")
}

func TestTheOperatorChoosesTheTunnelAndNothingMore(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.serve()
	root, before := w.client, w.client.snapshot()
	root.daemon("--operator", fmt.Sprint(operatorUID))
	operator := root.as(operatorUID)

	operator.ctl("profile", "add", "work", w.inviteFile())
	if list := root.ctl("profile", "list"); !strings.Contains(list, "work") {
		t.Errorf("root sees the profiles %q", list)
	}
	operator.ctl("up", "work", "--kill-switch")
	root.awaitPing(nslab.Origin4)
	operator.ctl("set", "--allow-lan")

	root.sh("umask 077; echo private >/run/roots.token")
	operator.requireRefusal(2, "permission denied", "up", w.inviteFile(), "--token-file", "/run/roots.token")
	operator.requireRefusal(1, "only root", "up", "work", "--qlog", "/run/qlog")
	operator.requireRefusal(1, "only root", "profile", "add", "traced", w.inviteFile(), "--qlog", "/run/qlog")
	operator.requireRefusal(1, "only root", "up", "work", "--sni", "other.example")
	root.sh("test ! -e /run/qlog")

	operator.ctl("down")
	root.requireSnapshot(before)
	operator.ctl("up")
	root.requireState("up")
}

func TestAnOrdinaryUserRunsATunnelOfTheirOwn(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.serve()
	root := w.client
	user := root.as(nslab.Nobody)
	user.requireRefusal(1, "sudo", "up", w.inviteFile())
	root.awaitNoProcess()

	root.daemon() // as a package leaves it
	user.ctl("up", w.inviteFile(), "--userspace")
	if s := user.requireState("up"); s.SOCKS5 != "127.0.0.1:1080" {
		t.Errorf("SOCKS5 is on %q", s.SOCKS5)
	}
	root.requireState("down")
	user.ctl("down")
	user.requireState("down")
	user.ctl("down")

	user.ctl("profile", "add", "mine", w.inviteFile(), "--userspace", "--socks5", "1081")
	for _, line := range []string{"up mine", "down", "up"} {
		user.ctl(strings.Fields(line)...)
	}
	if s := user.requireState("up"); s.SOCKS5 != "127.0.0.1:1081" {
		t.Errorf("SOCKS5 is on %q", s.SOCKS5)
	}
}

func TestAUserWithoutAHomeNeedsNoFlagsEither(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.serve()
	root := w.client
	root.sh("mkdir -m 700 /run/roots-home; mkdir -m 1777 /run/tmp")
	user := root.as(nslab.Nobody).withEnv("HOME=/run/roots-home", "TMPDIR=/run/tmp")
	user.ctl("up", w.inviteFile(), "--userspace")
	user.requireState("up")
	user.ctl("down")

	// A folder of that name which is somebody else's is not used.
	root.sh("rm -r /run/tmp/*; mkdir -m 777 /run/tmp/tunnelctl-65534")
	user.requireRefusal(1, "--state-dir", "up", w.inviteFile(), "--userspace")
	root.sh("rmdir /run/tmp/tunnelctl-65534")
	root.ctl("up", w.inviteFile())
	user.withEnv("TMPDIR=/nonexistent").requireState("up")
}
