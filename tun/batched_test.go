package tun

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"slices"
	"syscall"
	"testing"

	wgtun "golang.zx2c4.com/wireguard/tun"
)

// fakeDriver stands in for wireguard/tun.
type fakeDriver struct {
	wgtun.Device
	refuse  func(batch [][]byte) error
	written [][]byte
	read    int
	readErr error
}

func (*fakeDriver) BatchSize() int { return 128 }

func (d *fakeDriver) Read(_ [][]byte, sizes []int, _ int) (int, error) {
	for i := range sizes {
		sizes[i] = 100
	}
	return d.read, d.readErr
}

func (d *fakeDriver) Write(bufs [][]byte, offset int) (int, error) {
	err := d.refuse(bufs)
	for _, b := range bufs {
		if err == nil {
			d.written = append(d.written, bytes.Clone(b[offset:]))
		}
		clear(b) // coalescing rewrites its buffers
	}
	return len(bufs), err
}

func numbered(n int) [][]byte {
	packets := make([][]byte, n)
	for i := range packets {
		packets[i] = bytes.Repeat([]byte{byte(i + 1)}, 20+i)
	}
	return packets
}

func TestOffloadRefusedWithEINVALFallsBackAndSaysSoOnce(t *testing.T) {
	var warnings, refused int
	driver := &fakeDriver{refuse: func(batch [][]byte) error {
		if len(batch) == 1 {
			return nil
		}
		refused++
		return errors.Join(&fs.PathError{Op: "write", Err: syscall.EINVAL})
	}}
	dev, packets := newBatched(driver, "test0", func(string) { warnings++ }), numbered(100)
	for range 3 {
		driver.written = nil
		if err := dev.Write(packets); err != nil || !slices.EqualFunc(driver.written, numbered(100), bytes.Equal) {
			t.Fatalf("%d of 100 packets were written, or not as given: %v", len(driver.written), err)
		}
	}
	if warnings != 1 || refused != 1 {
		t.Errorf("%d warnings and %d refused writes, want one of each", warnings, refused)
	}
}

func TestFailedWriteIsReportedAndTheRestAreWritten(t *testing.T) {
	driver := &fakeDriver{refuse: func(batch [][]byte) error {
		if len(batch) == writeBatch {
			return syscall.EIO
		}
		return nil
	}}
	err := newBatched(driver, "test0", func(w string) { t.Error(w) }).Write(numbered(writeBatch + 2))
	if !errors.Is(err, syscall.EIO) || len(driver.written) != 2 {
		t.Errorf("%d packets were written, with error %v", len(driver.written), err)
	}
}

func TestReadOutlivesAPacketThatCannotBeSplit(t *testing.T) {
	for _, c := range []struct {
		read  int
		err   error
		sizes []int // nil if the device has failed
	}{
		{2, wgtun.ErrTooManySegments, []int{100, 100, 0}},
		{-1, wgtun.ErrTooManySegments, []int{0}},
		{0, errors.New("unsupported GSO type"), []int{0}},
		{0, os.ErrClosed, nil},
		{0, &fs.PathError{Op: "read", Err: syscall.EBADF}, nil},
	} {
		sizes := make([]int, 3)
		n, err := newBatched(&fakeDriver{read: c.read, readErr: c.err}, "test0", nil).Read(make([][]byte, 3), sizes, 16)
		if !slices.Equal(sizes[:n], c.sizes) || (err != nil) != (c.sizes == nil) {
			t.Errorf("after %q: sizes %v, error %v", c.err, sizes[:n], err)
		}
	}
}
