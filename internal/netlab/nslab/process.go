package nslab

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// Nobody is the user and group ID of an unprivileged user.
const Nobody = 65534

// outputGrace is how long a finished command's output may stay open, as it does
// when the command leaves a daemon behind.
const outputGrace = 2 * time.Second

// A Process is a command that was started in a host.
type Process struct {
	cmd  *exec.Cmd
	done chan struct{}
	err  error
}

// Start starts cmd in the host, and waits for it in the background: call
// [Process.Wait], not cmd.Wait. The command and all that it leaves running end
// with the lab.
//
// Commands have a PID namespace of their own, so a process ID that one reports
// means nothing outside. Use [Process.Pid] and [Host.Pids].
func (h *Host) Start(cmd *exec.Cmd) (*Process, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return nil, fmt.Errorf("%s: %w", h.Name, os.ErrClosed)
	}
	if h.init == nil {
		init, err := Get(h, startInit)
		if err != nil {
			return nil, err
		}
		h.init = init
	}
	if cmd.WaitDelay == 0 {
		cmd.WaitDelay = outputGrace
	}
	if err := h.Do(func() error { return h.init.spawn(cmd) }); err != nil {
		return nil, err
	}
	p := &Process{cmd: cmd, done: make(chan struct{})}
	go func() {
		defer close(p.done)
		if err := cmd.Wait(); !errors.Is(err, exec.ErrWaitDelay) {
			p.err = err
		}
	}()
	return p, nil
}

// Run runs a command in the host and returns its standard output. An error
// quotes its standard error.
func (h *Host) Run(name string, args ...string) (string, error) {
	return h.Output(exec.Command(name, args...))
}

// Output is [Host.Run] for a prepared command.
func (h *Host) Output(cmd *exec.Cmd) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	p, err := h.Start(cmd)
	if err != nil {
		return "", err
	}
	if err := p.Wait(); err != nil {
		return stdout.String(), fmt.Errorf("%s: %s: %w: %s", h.Name, cmd, err, strings.TrimSpace(stderr.String()))
	}
	return stdout.String(), nil
}

// Pids lists the live processes of the host, daemons included, by the IDs that
// this process knows them by.
func (h *Host) Pids() []int {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.init == nil || h.closed {
		return nil
	}
	return h.init.members()
}

// AsUser makes cmd run with id as its user and group, and returns it.
func AsUser(cmd *exec.Cmd, id uint32) *exec.Cmd {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: id, Gid: id}
	return cmd
}

// Pid returns the ID that this process knows p by.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(sig os.Signal) { _ = p.cmd.Process.Signal(sig) }

// Done is closed once the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Wait returns what exec.Cmd.Wait would. It may be called many times.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

// State waits for the process, and returns its exit code and use of resources.
func (p *Process) State() *os.ProcessState {
	<-p.done
	return p.cmd.ProcessState
}

// Stop sends SIGTERM and waits. A process that outstays grace is killed.
func (p *Process) Stop(grace time.Duration) error {
	p.Signal(syscall.SIGTERM)
	kill := time.AfterFunc(grace, func() { p.Signal(os.Kill) })
	defer kill.Stop()
	return p.Wait()
}
