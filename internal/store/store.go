// Package store keeps small private files whole across crashes, full disks
// and concurrent writers.
package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// tempInfix marks a file that is still being written.
const tempInfix = ".tmp-"

// WriteFile replaces the file at path with data, readable by its owner alone,
// and makes the directory if need be. A reader, or a crash at any moment, finds
// either the old content or the new.
func WriteFile(path string, data []byte) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	f, err := os.CreateTemp(dir, tempPrefix(path))
	if err != nil {
		return writeError(path, err)
	}
	_, err = f.Write(data)
	if err == nil {
		err = inheritOwner(f, dir)
	}
	if err == nil {
		err = f.Sync()
	}
	if closeErr := f.Close(); err == nil {
		err = closeErr
	}
	if err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name())
		return writeError(path, err)
	}
	return syncDir(dir)
}

// WriteUnsynced replaces a file without waiting for the disk, which can take
// longer than all the rest of "up". That does for what a reboot makes void.
func WriteUnsynced(path string, data []byte) error {
	temp := path + ".new"
	_ = os.Remove(temp)
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Close()); err != nil {
		return err
	}
	return os.Rename(temp, path)
}

// Update replaces the file at path with what change makes of its content, which
// is nil if there is no file. Updates of one path take turns, across processes.
// If change fails or returns nil, the file stays as it is.
func Update(path string, change func(old []byte) ([]byte, error)) error {
	unlock, err := lock(path, syscall.LOCK_EX)
	if err != nil {
		return err
	}
	defer unlock()
	removeLeftovers(path)
	old, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	data, err := change(old)
	if err != nil || data == nil {
		return err
	}
	return WriteFile(path, data)
}

func tempPrefix(path string) string { return "." + filepath.Base(path) + tempInfix }

// removeLeftovers deletes what killed writers left. The caller holds the lock.
func removeLeftovers(path string) {
	dir := filepath.Dir(path)
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), tempPrefix(path)) {
			_ = os.Remove(filepath.Join(dir, e.Name()))
		}
	}
}

// writeError names the file that the user knows, not the temporary one.
func writeError(path string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("write %s: %w", path, err)
}

func syncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer d.Close()
	return d.Sync()
}
