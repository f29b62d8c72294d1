package carrier

import (
	"errors"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/wire"
)

const (
	// unsentLimit keeps the backlog in the tunnel's fair queue, where it can be
	// reordered and dropped, and out of the socket, where it only adds delay.
	unsentLimit = 16 << 10
	// stallTimeout ends a connection whose sent data goes unacknowledged.
	stallTimeout = 30 * time.Second
	// closeGrace is how long a clean end may wait behind other data.
	closeGrace = 250 * time.Millisecond

	alpnH2 = "h2"
	alpnH1 = "http/1.1"
)

// A tcpSocket is the connection beneath TLS.
type tcpSocket struct{ conn net.Conn }

// newTCPSocket tunes conn for carrying packets, if it is a kernel socket.
func newTCPSocket(conn net.Conn) tcpSocket {
	s := tcpSocket{conn}
	s.control(func(fd int) {
		// A kernel without these options still carries the tunnel, only with more delay.
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentLimit)
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, stallOption, int(stallTimeout/stallUnit))
	})
	return s
}

// control runs f on the descriptor, unless there is none or it is closed.
func (s tcpSocket) control(f func(fd int)) {
	if conn, ok := s.conn.(syscall.Conn); ok {
		if raw, err := conn.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { f(int(fd)) })
		}
	}
}

func (s tcpSocket) LocalAddr() netip.AddrPort  { return addrPort(s.conn.LocalAddr()) }
func (s tcpSocket) RemoteAddr() netip.AddrPort { return addrPort(s.conn.RemoteAddr()) }

func (s tcpSocket) info(alpn string) wire.TransportInfo {
	var info wire.TransportInfo
	s.control(func(fd int) { info = kernelInfo(fd) })
	info.Time, info.ALPN, info.DstPort = time.Now(), alpn, s.RemoteAddr().Port()
	info.SendRate = info.BitsPerSecond() / 1000
	return info
}

// abort closes the socket, which fails everything above it.
func (s tcpSocket) abort() { _ = s.conn.Close() }

// close is abort for a Conn, whose stream may have closed the socket already.
func (s tcpSocket) close() error {
	if err := s.conn.Close(); !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}
