package nslab

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

const noDAD = unix.IFA_F_NODAD

// namespaces holds a host's network and mount namespaces open.
type namespaces struct {
	net, mount *os.File
}

// onOwnThread runs f on a thread that ends with it, so that whatever f does to
// the thread reaches no other goroutine.
func onOwnThread(f func() error) error {
	result := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		err := errors.New("the function did not return") // as after testing.T.Fatal
		defer func() { result <- err }()
		if unix.Gettid() != unix.Getpid() {
			err = f()
			return
		}
		// The main thread cannot end, and stands for the process in /proc.
		defer runtime.UnlockOSThread()
		err = onOwnThread(f)
	}()
	return <-result
}

func newNamespaces() (*namespaces, error) {
	ns := new(namespaces)
	err := onOwnThread(func() (err error) {
		if err := unix.Unshare(unix.CLONE_NEWNET | unix.CLONE_NEWNS); err != nil {
			return fmt.Errorf("namespaces need root: %w", err)
		}
		if err := mountPrivateFiles(); err != nil {
			return err
		}
		if ns.net, err = os.Open("/proc/thread-self/ns/net"); err != nil {
			return err
		}
		ns.mount, err = os.Open("/proc/thread-self/ns/mnt")
		return err
	})
	if err != nil {
		ns.close()
		return nil, err
	}
	return ns, nil
}

// mountPrivateFiles hides the parts of the machine that network software writes to.
func mountPrivateFiles() error {
	// First of all, or the mounts below would propagate to the machine.
	if err := mount("", "/", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return err
	}
	// This tmpfs holds the changes to /etc. The next one on /run covers it.
	if err := mount("tmpfs", "/run", 0, ""); err != nil {
		return err
	}
	unix.Umask(0o022) // this thread's alone since the unshare
	if err := errors.Join(os.Mkdir("/run/upper", 0o755), os.Mkdir("/run/work", 0o755)); err != nil {
		return err
	}
	if err := mount("overlay", "/etc", 0, "lowerdir=/etc,upperdir=/run/upper,workdir=/run/work"); err != nil {
		return err
	}
	for _, dir := range []string{"/run", "/var/lib", "/var/log"} {
		if err := mount("tmpfs", dir, 0, "mode=755"); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	if err := mount("sysfs", "/sys", 0, ""); err != nil { // for /sys/class/net
		return err
	}
	if err := os.RemoveAll("/etc/resolv.conf"); err != nil {
		return err
	}
	return os.WriteFile("/etc/resolv.conf", []byte("nameserver 127.0.0.1\n"), 0o644)
}

func mount(kind, dir string, flags uintptr, options string) error {
	if err := unix.Mount(kind, dir, kind, flags, options); err != nil {
		return fmt.Errorf("mount %s on %s: %w", kind, dir, err)
	}
	return nil
}

// enter moves the calling thread into the host.
func (ns *namespaces) enter() error {
	dir, err := unix.Getwd()
	if err != nil {
		return err
	}
	// Threads that share a root directory cannot change mount namespace.
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return err
	}
	if err := errors.Join(setns(ns.net, unix.CLONE_NEWNET), setns(ns.mount, unix.CLONE_NEWNS)); err != nil {
		return err
	}
	_ = unix.Chdir(dir) // if the host cannot see it, / will do
	return nil
}

func (ns *namespaces) close() {
	_ = ns.net.Close()
	_ = ns.mount.Close()
}

func setns(ns *os.File, kind int) error {
	raw, err := ns.SyscallConn()
	if err != nil {
		return err
	}
	if rawErr := raw.Control(func(fd uintptr) { err = unix.Setns(int(fd), kind) }); rawErr != nil {
		return fmt.Errorf("the lab is closed: %w", rawErr)
	}
	return os.NewSyscallError("setns", err)
}
