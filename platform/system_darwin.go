package platform

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// darwin is the real macSystem.
type darwin struct{}

func newClientHost(j *journal) (clientHost, error) { return newMacClient(darwin{}, j), nil }

func newProxyHost(*journal) (proxyHost, error) {
	return nil, fmt.Errorf("on macOS a proxy needs --userspace: %w", errors.ErrUnsupported)
}

func watchAddressChanges(notify func()) (stop func(), err error) { return darwin{}.watch(notify) }

func (darwin) getSysctl(key string) (string, error) {
	value, err := unix.SysctlUint32(key)
	return fmt.Sprint(value), err
}

func (darwin) setSysctl(key, value string) error {
	_, err := runCommand("", "/usr/sbin/sysctl", "-w", key+"="+value)
	return err
}

func (darwin) run(input, name string, args ...string) (string, error) {
	return runCommand(input, name, args...)
}

func (darwin) interfaces() ([]macInterface, error) {
	all, err := net.Interfaces()
	var list []macInterface
	for _, i := range all {
		if i.Flags&net.FlagLoopback != 0 {
			continue
		}
		iface := macInterface{name: i.Name, index: i.Index, mtu: i.MTU, up: i.Flags&net.FlagUp != 0}
		addrs, _ := i.Addrs() // it may just have gone
		for _, a := range addrs {
			if subnet, ok := a.(*net.IPNet); ok {
				if p := prefixOf(subnet); is4(p) || !p.Addr().IsLinkLocalUnicast() {
					iface.addrs = append(iface.addrs, p)
				}
			}
		}
		list = append(list, iface)
	}
	return list, err
}

func (darwin) bind(fd, index int) error {
	local, err := unix.Getsockname(fd)
	if err != nil {
		return err
	}
	if _, ok := local.(*unix.SockaddrInet6); ok {
		return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_BOUND_IF, index)
	}
	return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_BOUND_IF, index)
}

type child struct {
	cmd   *exec.Cmd
	input io.Writer
}

func (darwin) hold(name string, args ...string) (heldProgram, error) {
	cmd := exec.Command(name, args...)
	// launchd and the terminal signal a whole process group.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, err
	}
	return child{cmd, input}, nil
}

func (c child) send(text string) error {
	_, err := io.WriteString(c.input, text)
	return err
}

func (c child) kill() {
	_ = c.cmd.Process.Kill()
	_ = c.cmd.Wait()
}
