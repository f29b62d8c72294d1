package carrier

import (
	"net"
	"syscall"

	"github.com/tunnelctl/tunnelctl/internal/udp"
)

// foreignSocket shows quic-go as much of a caller's packet conn as udp.Conn
// does of itself. Given control messages, quic-go would mark packets ECT, which
// a tunnel that replaces its congestion control must not (RFC 9484, section 10).
type foreignSocket struct{ net.PacketConn }

func forQUIC(pc net.PacketConn) net.PacketConn {
	if _, ours := pc.(*udp.Conn); ours {
		return pc
	}
	return foreignSocket{pc}
}

// SyscallConn lets quic-go set Don't Fragment, without which it does not search
// for the MTU. What is no socket never fragments.
func (s foreignSocket) SyscallConn() (syscall.RawConn, error) {
	if socket, ok := s.PacketConn.(syscall.Conn); ok {
		return socket.SyscallConn()
	}
	return noSocket{}, nil
}

func (s foreignSocket) SetReadBuffer(n int) error {
	if socket, ok := s.PacketConn.(*net.UDPConn); ok {
		return socket.SetReadBuffer(n)
	}
	return nil
}

func (s foreignSocket) SetWriteBuffer(n int) error {
	if socket, ok := s.PacketConn.(*net.UDPConn); ok {
		return socket.SetWriteBuffer(n)
	}
	return nil
}

type noSocket struct{ syscall.RawConn }

func (noSocket) Control(func(uintptr)) error { return nil }
