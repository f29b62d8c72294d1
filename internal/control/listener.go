package control

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/tunnelctl/tunnelctl/internal/config"
)

// ErrInUse means that another process holds the socket.
var ErrInUse = errors.New("another tunnelctl is running")

// listener accepts connections whose user is known and has not too many open.
type listener struct {
	*net.UnixListener
	lock   *os.File
	closed sync.Once

	mu   sync.Mutex
	open map[int]int // by user
}

func checkPath(path string) error {
	if limit := len(syscall.RawSockaddrUnix{}.Path); len(path) >= limit {
		return config.Errorf("the socket path %s is longer than %d bytes; choose a shorter --socket", path, limit-1)
	}
	return nil
}

func listen(path string) (_ *listener, err error) {
	if err := checkPath(path); err != nil {
		return nil, err
	}
	if err := makePublicDir(filepath.Dir(path)); err != nil {
		return nil, err
	}
	// The lock, which dies with its process, is what tells a live socket from a
	// stale one: two processes that only tried to connect could both go ahead.
	lock, err := os.OpenFile(path+".lock", os.O_CREATE|os.O_RDWR|syscall.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			lock.Close()
		}
	}()
	if syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) != nil {
		return nil, fmt.Errorf("%w on %s; stop it, or choose another --socket", ErrInUse, path)
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, config.Errorf("%s exists and is not a socket; choose another --socket", path)
		}
		if c, err := net.Dial("unix", path); err == nil {
			c.Close()
			return nil, config.Errorf("another program listens on %s; choose another --socket", path)
		}
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: path, Net: "unix"})
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o666); err != nil {
		l.Close()
		return nil, err
	}
	return &listener{UnixListener: l, lock: lock, open: map[int]int{}}, nil
}

// makePublicDir makes a missing folder that anyone can enter, whatever the umask.
func makePublicDir(dir string) error {
	if _, err := os.Stat(dir); err == nil {
		return nil
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return os.Chmod(dir, 0o755)
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		c, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		}
		uid, err := peerUID(c)
		if err == nil && l.admit(uid) {
			return &conn{UnixConn: c, uid: uid, release: sync.OnceFunc(func() { l.release(uid) })}, nil
		}
		c.Close()
	}
}

func (l *listener) admit(uid int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open[uid] == maxConnsPerUser {
		return false
	}
	l.open[uid]++
	return true
}

func (l *listener) release(uid int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open[uid]--; l.open[uid] == 0 {
		delete(l.open, uid)
	}
}

func (l *listener) Close() (err error) {
	l.closed.Do(func() { err = errors.Join(l.UnixListener.Close(), l.lock.Close()) })
	return err
}

type conn struct {
	*net.UnixConn
	uid     int
	release func()
}

func (c *conn) Close() error {
	c.release()
	return c.UnixConn.Close()
}

func peerUID(c *net.UnixConn) (uid int, err error) {
	raw, err := c.SyscallConn()
	if err != nil {
		return 0, err
	}
	controlErr := raw.Control(func(fd uintptr) { uid, err = socketUID(int(fd)) })
	return uid, errors.Join(err, controlErr)
}
