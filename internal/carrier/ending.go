package carrier

import (
	"errors"
	"io"
	"net"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

// Ending is what the peer did to end a handshake, connection or stream.
type Ending uint8

// The endings.
const (
	Unexplained Ending = iota // nothing that this package knows of
	Left                      // it closed the stream or connection in good order
	Aborted                   // it closed the connection with an HTTP/3 error
	Restarted                 // it has forgotten the connection (RFC 9000, section 10.3)
	TurnedAway                // it takes no connections now
	Alerted                   // it sent a TLS alert
)

// EndingOf classifies an error from a Dialer, Conn or Stream.
func EndingOf(err error) Ending {
	if closed, ok := errors.AsType[*quic.ApplicationError](err); ok && closed.Remote {
		if http3.ErrCode(closed.ErrorCode) == http3.ErrCodeNoError {
			return Left
		}
		return Aborted
	}
	_, forgotten := errors.AsType[*quic.StatelessResetError](err)
	reset, _ := errors.AsType[*quic.StreamError](err)
	transport, _ := errors.AsType[*quic.TransportError](err)
	op, _ := errors.AsType[*net.OpError](err)
	switch {
	case errors.Is(err, io.EOF), reset != nil && reset.Remote && http3.ErrCode(reset.ErrorCode) == http3.ErrCodeNoError:
		return Left
	case forgotten:
		return Restarted
	case transport != nil && transport.ErrorCode == quic.ConnectionRefused:
		return TurnedAway
	case transport != nil && transport.Remote && transport.ErrorCode.IsCryptoError(),
		op != nil && op.Op == "remote error": // crypto/tls has no type for an alert over TCP
		return Alerted
	}
	return Unexplained
}
