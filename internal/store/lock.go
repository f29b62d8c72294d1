package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// ErrLocked is what TryLock returns while somebody else holds the lock.
var ErrLocked = errors.New("in use by another process")

// TryLock takes the exclusive right to path, held on the file path.lock. The
// kernel releases it if the process dies, so no lock is ever stale.
func TryLock(path string) (unlock func(), err error) {
	return lock(path, syscall.LOCK_EX|syscall.LOCK_NB)
}

func lock(path string, how int) (func(), error) {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(path+".lock", os.O_RDWR|os.O_CREATE|syscall.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	for {
		err = syscall.Flock(int(f.Fd()), how)
		if !errors.Is(err, syscall.EINTR) {
			break
		}
	}
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = ErrLocked
	}
	if err == nil {
		err = inheritOwner(f, dir)
	}
	if err != nil {
		_ = f.Close()
		return nil, fmt.Errorf("lock %s: %w", path, err)
	}
	return func() { _ = f.Close() }, nil
}

// inheritOwner gives a file that root made to the owner of its directory, so
// that a command run with sudo does not lock an unprivileged service out of its
// own state.
func inheritOwner(f *os.File, dir string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	dirInfo, err := os.Stat(dir)
	if err != nil {
		return err
	}
	info, err := f.Stat()
	if err != nil {
		return err
	}
	owner, file := dirInfo.Sys().(*syscall.Stat_t), info.Sys().(*syscall.Stat_t)
	// A second link would let the directory's owner point us at somebody else's file.
	if owner.Uid == file.Uid || file.Nlink != 1 {
		return nil
	}
	// Root without CAP_CHOWN keeps the file, which is still whole.
	if err := f.Chown(int(owner.Uid), int(owner.Gid)); !errors.Is(err, os.ErrPermission) {
		return err
	}
	return nil
}
