package udp

import (
	"encoding/binary"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// A bell lets a reader that never runs dry give way to goroutines that wait for
// another socket or a device. While anything else can run, the runtime looks
// for those only every 10 ms, however often the reader calls runtime.Gosched.
type bell struct {
	file *os.File
	raw  syscall.RawConn
	ring func(fd uintptr) (done bool)
	rung bool
}

func (b *bell) open() error {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return os.NewSyscallError("eventfd", err)
	}
	one := binary.NativeEndian.AppendUint64(nil, 1)
	b.ring = func(fd uintptr) bool {
		if b.rung = !b.rung; !b.rung {
			return true
		}
		_, err := unix.Write(int(fd), one)
		return err != nil
	}
	b.file = os.NewFile(uintptr(fd), "eventfd")
	b.raw, err = b.file.SyscallConn()
	return err
}

// giveWay returns once the runtime has next polled for I/O.
func (b *bell) giveWay() {
	b.rung = false
	_ = b.raw.Read(b.ring)
}
