package e2e

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// A node is a host as one of its users sees it. Its methods end the test when they fail.
type node struct {
	*nslab.Host
	t   *testing.T
	uid uint32
	env []string

	launcher []string
}

func newNode(t *testing.T, h *nslab.Host) *node {
	n := &node{Host: h, t: t}
	t.Cleanup(func() {
		if t.Failed() {
			// A daemon in the background has no process to show its log.
			if logs, _ := h.Run("find", "/var/log", "/var/lib", "/run", "-name", "*.log", "-exec", "cat", "{}", "+"); logs != "" {
				t.Logf("%s: log files:\n%s", h.Name, tail(logs))
			}
		}
	})
	return n
}

// as returns the host as an unprivileged user with a home directory sees it.
func (n *node) as(uid uint32) *node {
	n.t.Helper()
	home := fmt.Sprint("/var/lib/home/", uid)
	n.sh(fmt.Sprintf("mkdir -p %s && chown %d:%[2]d %[1]s", home, uid))
	user := n.withEnv("HOME=" + home)
	user.uid = uid
	return user
}

// withEnv returns a node whose commands also get these NAME=VALUE pairs.
func (n *node) withEnv(env ...string) *node {
	other := *n
	other.env = slices.Concat(n.env, env)
	return &other
}

// under returns a node whose commands are started by another, such as "taskset -c 0".
func (n *node) under(launcher ...string) *node {
	other := *n
	other.launcher = slices.Concat(n.launcher, launcher)
	return &other
}

// command prepares any program to run as the node's user.
func (n *node) command(name string, args ...string) *exec.Cmd {
	line := slices.Concat(n.launcher, []string{name}, args)
	cmd := exec.Command(line[0], line[1:]...)
	cmd.Env = append([]string{"PATH=" + os.Getenv("PATH")}, n.env...)
	cmd.Dir = "/"
	if n.uid != 0 {
		nslab.AsUser(cmd, n.uid)
	}
	return cmd
}

// verb prepares a run of tunnelctl.
func (n *node) verb(args ...string) *exec.Cmd { return n.command(string(tunnelctl(n.t)), args...) }

// sh runs a script that must succeed, and returns its output.
func (n *node) sh(script string) string {
	n.t.Helper()
	return n.succeed(n.command("sh", "-ec", script))
}

// ctl runs a verb that must succeed, and returns its output.
func (n *node) ctl(args ...string) string {
	n.t.Helper()
	return n.succeed(n.verb(args...))
}

// try runs a verb that may fail.
func (n *node) try(args ...string) outcome {
	n.t.Helper()
	return n.finish(n.verb(args...))
}

// An outcome is how a command ended.
type outcome struct {
	stdout, stderr string
	code           int
}

func (n *node) succeed(cmd *exec.Cmd) string {
	n.t.Helper()
	o := n.finish(cmd)
	if o.code != 0 {
		n.t.Fatalf("%s: %s: exit %d\n%s%s", n.Name, cmd, o.code, o.stdout, o.stderr)
	}
	return o.stdout
}

// finish runs any command to its end.
func (n *node) finish(cmd *exec.Cmd) outcome {
	n.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	p, err := n.Start(cmd)
	must(n.t, err)
	select {
	case <-p.Done():
	case <-time.After(2 * patience):
		p.Signal(syscall.SIGQUIT) // Go then prints its stacks
		_ = p.Stop(time.Second)
		n.t.Fatalf("%s: %s hangs:\n%s%s", n.Name, cmd, &stdout, &stderr)
	}
	return outcome{stdout.String(), stderr.String(), p.State().ExitCode()}
}

// write makes a file that any user may read, and returns its path. Only paths
// under /etc, /run, /var/lib and /var/log are the host's own.
func (n *node) write(path, content string) string {
	n.t.Helper()
	must(n.t, n.WriteFile(path, []byte(content), 0o644))
	return path
}

func (n *node) read(path string) string {
	n.t.Helper()
	data, err := n.ReadFile(path)
	must(n.t, err)
	return string(data)
}

// A process runs beside the test. Its log is shown if the test fails.
type process struct {
	*nslab.Process
	t    *testing.T
	name string

	mu     sync.Mutex
	output bytes.Buffer
}

// start starts a verb.
func (n *node) start(args ...string) *process {
	n.t.Helper()
	return n.spawn(n.verb(args...))
}

// spawn starts any command.
func (n *node) spawn(cmd *exec.Cmd) *process {
	n.t.Helper()
	p := &process{t: n.t, name: fmt.Sprintf("%s: %.120s", n.Name, strings.TrimPrefix(cmd.String(), binaryDir+"/"))}
	cmd.Stdout, cmd.Stderr = p, p
	var err error
	p.Process, err = n.Start(cmd)
	must(n.t, err)
	n.t.Cleanup(func() {
		log := p.log()
		for _, mark := range []string{"\npanic: ", "\nfatal error: ", "WARNING: DATA RACE"} {
			if _, after, found := strings.Cut("\n"+log, mark); found {
				n.t.Errorf("%s crashed:%s%.4000s", p.name, mark, after)
				return
			}
		}
		if n.t.Failed() {
			n.t.Logf("%s\n%s", p.name, tail(log))
		}
	})
	return p
}

func (p *process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(b)
}

// log returns both outputs so far.
func (p *process) log() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

func (p *process) awaitLog(text string) {
	p.t.Helper()
	eventually(p.t, p.name+" to log", func() error { return unless(strings.Contains(p.log(), text), "no %q yet", text) })
}

func (p *process) requireAlive() {
	p.t.Helper()
	select {
	case <-p.Done():
		p.t.Fatalf("%s has ended: %v", p.name, p.State())
	default:
	}
}

// awaitExit returns the exit code, which is -1 after a fatal signal.
func (p *process) awaitExit() int {
	p.t.Helper()
	select {
	case <-p.Done():
	case <-time.After(patience):
		p.t.Fatalf("%s is still running after %v", p.name, patience)
	}
	return p.State().ExitCode()
}

// stop sends SIGTERM, and expects a clean exit.
func (p *process) stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	if code := p.awaitExit(); code != 0 {
		p.t.Errorf("%s: exit %d after SIGTERM", p.name, code)
	}
}

// kill sends SIGKILL, and waits.
func (p *process) kill() {
	p.t.Helper()
	p.Signal(syscall.SIGKILL)
	p.awaitExit()
}

// killAll sends SIGKILL to every process in the host, daemons included, and waits.
func (n *node) killAll() {
	n.t.Helper()
	eventually(n.t, "the processes of "+n.Name+" to end", func() error {
		pids := n.Pids()
		for _, pid := range pids {
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
		return unless(len(pids) == 0, "%v are left", pids)
	})
}
