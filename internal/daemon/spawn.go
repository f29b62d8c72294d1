package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/tunnelctl/tunnelctl/internal/control"
)

// OnDemandFlag is the flag of the "daemon" verb that leads to RunOnDemand.
const OnDemandFlag = "on-demand"

const readyReply = "ready"

// RunOnDemand is the daemon that "up" starts. starter is a socket to that
// command: the daemon says there that it is ready, or why not, and does not
// outlive it unless a tunnel has come up.
func RunOnDemand(ctx context.Context, o Options, starter *os.File) error {
	p, err := open(o, false)
	reply := readyReply
	if err != nil {
		reply = err.Error()
	}
	// If these fail, the starter has gone, which the read below finds too.
	_, _ = io.WriteString(starter, reply)
	_ = syscall.Shutdown(int(starter.Fd()), syscall.SHUT_WR)
	if err != nil {
		return err
	}
	p.transient = true
	p.serve()
	go func() {
		_, _ = io.Copy(io.Discard, starter)
		_ = p.change(func() error { return nil })
	}()
	return p.runUntil(ctx)
}

// spawn starts this program as a daemon, and returns when its socket answers.
// The caller closes the result once it has made its request.
func spawn(stateDir, socket string, verbose bool) (io.Closer, error) {
	self, selfErr := os.Executable()
	stateDir, dirErr := filepath.Abs(stateDir)
	socket, socketErr := filepath.Abs(socket)
	if err := errors.Join(selfErr, dirErr, socketErr); err != nil {
		return nil, err
	}
	log, err := openLog(stateDir, filepath.Dir(socket) == stateDir)
	if err != nil {
		return nil, fmt.Errorf("cannot keep state in %s: %w; run with sudo, or choose another --state-dir", stateDir, err)
	}
	defer log.Close()
	ours, theirs, err := socketPair()
	if err != nil {
		return nil, err
	}
	cmd := exec.Command(self, "daemon", "--"+OnDemandFlag, "--state-dir", stateDir, "--socket", socket, fmt.Sprint("--verbose=", verbose))
	cmd.Dir, cmd.Stdin, cmd.Stderr = "/", theirs, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	// The web proxy comes with each request, and the profile is this command's own.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		name, _, _ := strings.Cut(strings.ToUpper(variable), "=")
		return name == "HTTPS_PROXY" || name == "TUNNELCTL_CPU_PROFILE"
	})
	err = cmd.Start()
	theirs.Close()
	if err == nil {
		err = awaitReady(ours, log.Name())
	}
	if err != nil {
		ours.Close()
		return nil, err
	}
	return ours, nil
}

func awaitReady(daemon io.Reader, logPath string) error {
	reply, err := io.ReadAll(daemon)
	switch {
	case err != nil || len(reply) == 0:
		return fmt.Errorf("the daemon ended as it started; see %s", logPath)
	case string(reply) == readyReply:
		return nil
	}
	if rest, ok := strings.CutPrefix(string(reply), control.ErrInUse.Error()); ok {
		return fmt.Errorf("%w%s", control.ErrInUse, rest)
	}
	return errors.New(string(reply))
}

func socketPair() (a, b *os.File, err error) {
	syscall.ForkLock.RLock() // macOS has no SOCK_CLOEXEC
	defer syscall.ForkLock.RUnlock()
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	syscall.CloseOnExec(fds[0])
	syscall.CloseOnExec(fds[1])
	return os.NewFile(uintptr(fds[0]), "daemon"), os.NewFile(uintptr(fds[1]), "starter"), nil
}
