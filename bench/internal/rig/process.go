package rig

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// maxLog bounds what is kept of a process's output. A dump of goroutines must fit.
const maxLog = 4 << 20

// A Process is one end of a tunnel. A figure about one that has ended is zero,
// so ask [Lab.Crashed] before trusting any.
type Process struct {
	*nslab.Process
	name      string
	echo      io.Writer
	dismissed bool // its end is expected

	mu  sync.Mutex
	log []byte
}

func (l *Lab) start(h *nslab.Host, cmd *exec.Cmd) (_ *Process, err error) {
	p := &Process{name: h.Name, echo: l.Echo}
	cmd.Stdout, cmd.Stderr = p, p
	if p.Process, err = h.Start(cmd); err != nil {
		return nil, err
	}
	l.processes = append(l.processes, p)
	return p, nil
}

// Write takes the process's output.
func (p *Process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.log = append(p.log, b...); len(p.log) > maxLog {
		p.log = bytes.Clone(p.log[len(p.log)-maxLog/2:])
	}
	if p.echo != nil {
		for line := range bytes.Lines(b) {
			fmt.Fprintf(p.echo, "%s: %s\n", p.name, bytes.TrimRight(line, "\n"))
		}
	}
	return len(b), nil
}

func (p *Process) output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return string(p.log)
}

// Crashed returns an error that quotes a process which has ended unasked, or nil.
func (l *Lab) Crashed() error {
	const quoted = 2000
	for _, p := range l.processes {
		select {
		case <-p.Done():
			if p.dismissed && p.State().ExitCode() <= 0 {
				continue
			}
			log := p.output()
			from := max(0, len(log)-quoted)
			for _, mark := range []string{"panic: ", "fatal error: "} {
				if i := strings.Index(log, mark); i >= 0 {
					from = i
				}
			}
			return fmt.Errorf("the process on %s ended with %v: %.*s", p.name, p.State(), quoted, strings.TrimSpace(log[from:]))
		default:
		}
	}
	return nil
}

// End sends a signal and waits. A process that then hangs is killed.
func (p *Process) End(sig os.Signal) {
	p.dismissed = true
	p.Signal(sig)
	p.Signal(syscall.SIGCONT) // in case it was stopped
	defer time.AfterFunc(15*time.Second, func() { p.Signal(os.Kill) }).Stop()
	<-p.Done()
}

// Autopsy ends a Go program and returns how many goroutines it had started.
// That takes no help from the program: on SIGQUIT the runtime prints them all.
func (l *Lab) Autopsy(p *Process) (goroutines int) {
	p.End(syscall.SIGQUIT)
	l.processes = slices.DeleteFunc(l.processes, func(other *Process) bool { return other == p })
	dump := p.output()
	return strings.Count(dump, "\ncreated by ") - strings.Count(dump, "\ncreated by runtime.")
}

// CPU returns the processor time used so far, in user space and in the kernel.
func (p *Process) CPU() time.Duration {
	var ts unix.Timespec
	_ = unix.ClockGettime(int32(^p.Pid()<<3|2), &ts) // the clock that clock_getcpuclockid(3) names
	return time.Duration(ts.Nano())
}

// Memory returns the resident size in bytes.
func (p *Process) Memory() float64 { return p.statusSize("VmRSS") }

// PeakMemory returns the largest resident size so far, in bytes.
func (p *Process) PeakMemory() float64 { return p.statusSize("VmHWM") }

func (p *Process) statusSize(field string) (size float64) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid()))
	_, rest, _ := strings.Cut(string(status), field+":")
	_, _ = fmt.Sscan(rest, &size)
	return size * 1024
}

// Descriptors returns the number of open files.
func (p *Process) Descriptors() int {
	files, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", p.Pid()))
	return len(files)
}

// CPU returns the processor time of all ends of the tunnel together.
func (l *Lab) CPU() time.Duration {
	total := l.ProxyEnd.CPU()
	for _, p := range l.ClientEnds {
		total += p.CPU()
	}
	return total
}

// Stop ends every process in good order, which completes their profiles.
func (l *Lab) Stop() {
	for _, p := range slices.Backward(l.processes) {
		p.End(syscall.SIGTERM)
	}
}
