package carrier

import (
	"errors"
	"net"
	"syscall"

	"github.com/tunnelctl/tunnelctl/internal/udp"
)

// forQUIC shows quic-go as much of a caller's packet conn as udp.Conn does of
// itself. Given control messages, quic-go would mark packets ECT, which a tunnel
// that replaces its congestion control must not (RFC 9484, section 10).
func forQUIC(pc net.PacketConn) net.PacketConn {
	switch socket := pc.(type) {
	case *udp.Conn:
		return pc
	case syscall.Conn:
		return foreignSocket{pc, socket}
	}
	return &noSocket{PacketConn: pc}
}

// foreignSocket has SyscallConn so that quic-go can set Don't Fragment, without
// which it does not search for the MTU.
type foreignSocket struct {
	net.PacketConn
	syscall.Conn
}

func (s foreignSocket) SetReadBuffer(n int) error {
	if socket, ok := s.PacketConn.(interface{ SetReadBuffer(int) error }); ok {
		return socket.SetReadBuffer(n)
	}
	return nil
}

func (s foreignSocket) SetWriteBuffer(n int) error {
	if socket, ok := s.PacketConn.(interface{ SetWriteBuffer(int) error }); ok {
		return socket.SetWriteBuffer(n)
	}
	return nil
}

// noSocket is a packet conn with no descriptor: it has no buffers to size, and
// never fragments.
//
// quic-go's wrapConn sizes the read buffer, then the write buffer, and then sets
// Don't Fragment. Given a RawConn in the first two steps, it would read sizes of 0
// and log a warning; given none in the last, it would fail. So there is one only
// once the write buffer has been sized.
type noSocket struct {
	net.PacketConn
	sized bool
}

func (*noSocket) SetReadBuffer(int) error { return nil }

func (s *noSocket) SetWriteBuffer(int) error {
	s.sized = true
	return nil
}

func (s *noSocket) SyscallConn() (syscall.RawConn, error) {
	if !s.sized {
		return nil, errors.New("the packet conn is no socket")
	}
	return noDescriptor{}, nil
}

// noDescriptor lets every socket option seem to have been set.
type noDescriptor struct{ syscall.RawConn }

func (noDescriptor) Control(func(uintptr)) error { return nil }
