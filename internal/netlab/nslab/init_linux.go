package nslab

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// initName is the name under which this program runs as a host's process 1.
const initName = "nslab-init"

// The role is taken here so that any program or test can use a lab with no hook
// in its main function.
func init() {
	if os.Getpid() != 1 || len(os.Args) != 1 || os.Args[0] != initName {
		return
	}
	signal.Ignore(syscall.SIGCHLD) // the kernel then reaps orphans
	_, _ = io.Copy(io.Discard, os.Stdin)
	syscall.Exit(0)
}

// An initProcess heads a host's PID namespace. It ends when its lifeline closes,
// as that does when this process dies, and the kernel then kills the namespace.
type initProcess struct {
	cmd      *exec.Cmd
	lifeline io.Closer
	pidNS    *os.File
}

func startInit() (*initProcess, error) {
	cmd := &exec.Cmd{
		Path:        "/proc/self/exe",
		Args:        []string{initName},
		SysProcAttr: &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWPID, Setsid: true},
	}
	lifeline, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("start a PID namespace: %w", err)
	}
	p := &initProcess{cmd: cmd, lifeline: lifeline}
	if p.pidNS, err = os.Open(fmt.Sprintf("/proc/%d/ns/pid", cmd.Process.Pid)); err != nil {
		p.stop()
		return nil, err
	}
	return p, nil
}

// spawn starts cmd in the namespace. It spoils the calling thread.
func (p *initProcess) spawn(cmd *exec.Cmd) error {
	if err := setns(p.pidNS, unix.CLONE_NEWPID); err != nil {
		return err
	}
	return cmd.Start()
}

func (p *initProcess) members() []int {
	ours, err := p.pidNS.Stat()
	if err != nil {
		return nil
	}
	var pids []int
	dirs, _ := filepath.Glob("/proc/[0-9]*")
	for _, dir := range dirs {
		pid, _ := strconv.Atoi(filepath.Base(dir))
		ns, err := os.Stat(dir + "/ns/pid")
		if err != nil || !os.SameFile(ns, ours) || pid == p.cmd.Process.Pid {
			continue
		}
		if _, err := os.Readlink(dir + "/exe"); err == nil { // a zombie has none
			pids = append(pids, pid)
		}
	}
	return pids
}

// stop returns once every process of the namespace is gone.
func (p *initProcess) stop() {
	_ = p.cmd.Process.Kill()
	_ = p.cmd.Wait()
	_ = p.lifeline.Close()
	_ = p.pidNS.Close()
}
