package nslab_test

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/labtest"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestFilesArePrivate(t *testing.T) {
	top := labtest.Topology(t, nslab.Config{})
	for _, dir := range []string{"/etc", "/run", "/var/lib", "/var/log"} {
		path := dir + "/nslab-test"
		check(t, top.Client.WriteFile(path, []byte("x"), 0o644))
		if out, err := top.Client.Run("cat", path); out != "x" {
			t.Errorf("the host's command read %q, %v from %s", out, err, path)
		}
		if _, err := top.Proxy.ReadFile(path); err == nil {
			t.Errorf("another host sees %s", path)
		}
		if err := os.Remove(path); err == nil {
			t.Fatalf("the machine sees %s", path)
		}
	}
	mounts, err := top.Client.ReadFile("/proc/thread-self/mountinfo")
	check(t, err)
	if bytes.Contains(mounts, []byte("shared:")) {
		t.Errorf("mounts propagate:\n%s", mounts)
	}
}

func TestLastMileCarriesTCP(t *testing.T) {
	const delay, size = 10 * time.Millisecond, 1 << 18
	shaped := new(netlab.Symmetric(netlab.Shape{Delay: delay}))
	for name, c := range map[string]nslab.Config{"veth": {}, "shaped": {LastMile: shaped}, "router": {LastMile: shaped, Router: true}} {
		t.Run(name, func(t *testing.T) {
			top := labtest.Topology(t, c)
			ln, err := top.Proxy.ListenTCP(nslab.Port(80), nslab.Cubic)
			check(t, err)
			defer ln.Close()
			go func() {
				for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
					_, _ = conn.Write(make([]byte, size))
					conn.Close()
				}
			}()
			for _, addr := range []netip.Addr{nslab.Proxy4, nslab.Proxy6} {
				start := time.Now()
				conn, err := top.Client.DialContext(t.Context(), "tcp", netip.AddrPortFrom(addr, 80).String())
				check(t, err)
				if rtt := time.Since(start); c.LastMile != nil && rtt < 2*delay {
					t.Errorf("handshake with %s took %v, less than the link's round trip", addr, rtt)
				}
				if n, err := io.Copy(io.Discard, conn); n != size {
					t.Errorf("read %d of %d bytes from %s: %v", n, size, addr, err)
				}
				conn.Close()
			}
			if c.LastMile != nil && top.LastMile.Stats(netlab.Down).DeliveredBytes < 2*size {
				t.Error("the bytes went round the link")
			}
		})
	}
}

func TestUnknownCongestionControlIsRefused(t *testing.T) {
	top := labtest.Topology(t, nslab.Config{})
	if _, err := top.Proxy.ListenTCP(nslab.Port(80), "no-such"); err == nil {
		t.Error("the socket kept the default")
	}
}

func TestAsUser(t *testing.T) {
	top := labtest.Topology(t, nslab.Config{})
	out, err := top.Client.Output(nslab.AsUser(exec.Command("id", "-u"), nslab.Nobody))
	if strings.TrimSpace(out) != fmt.Sprint(nslab.Nobody) {
		t.Errorf("id -u = %q, %v", out, err)
	}
}

func leaveDaemon(t *testing.T) (top *nslab.Topology, pid int) {
	top = labtest.Topology(t, nslab.Config{})
	_, err := top.Client.Run("sh", "-c", "sleep 60 >/dev/null 2>&1 &")
	check(t, err)
	pids := top.Client.Pids()
	if len(pids) != 1 {
		t.Fatalf("the host has processes %v, want only the daemon", pids)
	}
	return top, pids[0]
}

func alive(pid int) bool {
	_, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", pid))
	return err == nil
}

func TestDaemonEndsWithLab(t *testing.T) {
	top, pid := leaveDaemon(t)
	top.Close()
	if alive(pid) {
		t.Error("the daemon outlived the lab")
	}
	if top.Client.Do(func() error { return nil }) == nil {
		t.Error("a closed host ran a function")
	}
}

func TestDaemonEndsWhenOwnerIsKilled(t *testing.T) {
	const role = "NSLAB_TEST_OWNER"
	if os.Getenv(role) != "" {
		_, pid := leaveDaemon(t)
		fmt.Println(pid)
		time.Sleep(time.Minute)
		return
	}
	labtest.Require(t)
	owner := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	owner.Env = append(os.Environ(), role+"=1")
	out, err := owner.StdoutPipe()
	check(t, err)
	check(t, owner.Start())
	var pid int
	_, err = fmt.Fscanln(bufio.NewReader(out), &pid)
	_ = owner.Process.Kill()
	_ = owner.Wait()
	check(t, err)
	for start := time.Now(); alive(pid); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > 30*time.Second {
			t.Fatal("the daemon outlived the lab's owner")
		}
	}
}
