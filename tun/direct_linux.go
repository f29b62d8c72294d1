package tun

import (
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The fields of struct virtio_net_hdr, which comes before each packet.
const (
	virtioFlags          = 0
	virtioKind           = 1
	virtioHeaders        = 2
	virtioSegmentSize    = 4
	virtioChecksumStart  = 6
	virtioChecksumOffset = 8
	virtioHeaderLen      = 10
)

// watchEvery bounds the calls in a row of which the runtime is not told.
const watchEvery = 256

// kernelDirect is Linux's direct way to a device.
type kernelDirect struct {
	reader
	runWriter
}

func newDirect(file *os.File) *kernelDirect {
	raw, _ := file.SyscallConn() // it fails only for a nil file
	d := new(kernelDirect)
	d.in.init("readv", unix.SYS_READV, raw.Read)
	d.out.init("writev", unix.SYS_WRITEV, raw.Write)
	return d
}

// A call is readv or writev on a device that never blocks.
//
// An ordinary system call wakes the runtime's monitor thread, which then polls
// every 20 µs and moves the process to another thread if a call is slow. That
// takes a tenth of a busy tunnel's time, so these calls do not tell the runtime.
// One in watchEvery does: only the monitor keeps a goroutine that never waits
// from starving the others.
type call struct {
	name  string
	parts []unix.Iovec
	await func(try func(fd uintptr) (done bool)) error
	try   func(fd uintptr) (done bool)

	unwatched int
	size      uintptr
	errno     syscall.Errno
}

func (c *call) init(name string, trap uintptr, await func(func(uintptr) bool) error) {
	c.name, c.await = name, await
	c.try = func(fd uintptr) bool {
		if c.unwatched = (c.unwatched + 1) % watchEvery; c.unwatched == 0 {
			c.size, _, c.errno = unix.Syscall(trap, fd, uintptr(unsafe.Pointer(&c.parts[0])), uintptr(len(c.parts)))
		} else {
			c.size, _, c.errno = unix.RawSyscall(trap, fd, uintptr(unsafe.Pointer(&c.parts[0])), uintptr(len(c.parts)))
		}
		if c.errno == unix.EAGAIN {
			c.unwatched = 0
		}
		return c.errno != unix.EAGAIN
	}
}

func (c *call) add(b []byte) {
	v := unix.Iovec{Base: unsafe.SliceData(b)}
	v.SetLen(len(b))
	c.parts = append(c.parts, v)
}

// do moves the parts that were added, and forgets them.
func (c *call) do() (int, error) {
	err := c.await(c.try)
	clear(c.parts)
	c.parts = c.parts[:0]
	switch {
	case err != nil, c.errno == unix.EBADFD: // the interface was deleted
		return 0, os.ErrClosed
	case c.errno != 0:
		return 0, os.NewSyscallError(c.name, c.errno)
	}
	return int(c.size), nil
}
