package daemon

import (
	"os"
	"path/filepath"
	"syscall"
)

const (
	logName    = "daemon.log"
	maxLogSize = 1 << 20
)

// openLog makes the state directory, which others must be able to enter if root's socket is in it.
func openLog(stateDir string, holdsSocket bool) (*os.File, error) {
	mode := os.FileMode(0o700)
	if holdsSocket && os.Geteuid() == 0 {
		mode = 0o755
	}
	if err := os.MkdirAll(stateDir, mode); err != nil {
		return nil, err
	}
	return os.OpenFile(filepath.Join(stateDir, logName), os.O_WRONLY|os.O_CREATE|os.O_APPEND|syscall.O_NOFOLLOW, 0o600)
}

// CappedLog is a log file, opened for appending, that starts afresh when it passes 1 MiB.
type CappedLog struct{ File *os.File }

func (l CappedLog) Write(line []byte) (int, error) {
	if info, err := l.File.Stat(); err == nil && info.Size() > maxLogSize {
		_ = l.File.Truncate(0) // a long log is better than none
	}
	return l.File.Write(line)
}
