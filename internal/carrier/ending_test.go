package carrier

import (
	"fmt"
	"io"
	"net"
	"testing"

	"github.com/quic-go/quic-go"
)

func TestEndingOf(t *testing.T) {
	const noError, excessiveLoad, badCertificate = 0x100, 0x107, 0x100 + 42
	for want, errs := range map[Ending][]error{
		Left:       {io.EOF, &quic.ApplicationError{Remote: true, ErrorCode: noError}, &quic.StreamError{Remote: true, ErrorCode: noError}},
		Aborted:    {&quic.ApplicationError{Remote: true, ErrorCode: excessiveLoad}},
		Restarted:  {&quic.StatelessResetError{}},
		TurnedAway: {&quic.TransportError{Remote: true, ErrorCode: quic.ConnectionRefused}},
		Alerted:    {&quic.TransportError{Remote: true, ErrorCode: badCertificate}, &net.OpError{Op: "remote error", Err: io.ErrClosedPipe}},
		Unexplained: {
			io.ErrUnexpectedEOF, &quic.IdleTimeoutError{}, &quic.ApplicationError{ErrorCode: noError},
			&quic.StreamError{Remote: true, ErrorCode: excessiveLoad}, &quic.TransportError{ErrorCode: badCertificate},
		},
	} {
		for _, err := range errs {
			if got := EndingOf(fmt.Errorf("wrapped: %w", err)); got != want {
				t.Errorf("%v is ending %d, want %d", err, got, want)
			}
		}
	}
}
