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
	readErr error // of the first read
}

func (*fakeDriver) BatchSize() int { return 128 }

func (d *fakeDriver) Read([][]byte, []int, int) (int, error) {
	if err := d.readErr; err != nil {
		d.readErr = nil
		return 0, err
	}
	return 1, nil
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

func TestReadFailsOnlyWithTheDevice(t *testing.T) {
	for cause, want := range map[error]int{
		syscall.ENOBUFS: 1,
		os.ErrClosed:    0,
		&fs.PathError{Op: "read", Err: syscall.EBADF}: 0,
	} {
		n, err := newBatched(&fakeDriver{readErr: cause}, "test0", nil).Read(make([][]byte, 1), []int{0}, 16)
		if n != want || (err == nil) != (want == 1) {
			t.Errorf("after %q: %d packets, error %v", cause, n, err)
		}
	}
}
