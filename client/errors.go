package client

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// The kinds of failure, for errors.Is. The text of an error that matches one is
// a single line that names the cause and the next step.
var (
	// ErrConfig means that a Config or Settings is not valid.
	ErrConfig = errors.New("invalid configuration")
	// ErrPrivilege means that this process may not make a device or change routes.
	ErrPrivilege = errors.New("missing privilege")
	// ErrUnreachable means that no endpoint answered.
	ErrUnreachable = errors.New("proxy unreachable")
	// ErrCertificate means that the proxy's certificate or key is not the expected one.
	ErrCertificate = errors.New("proxy not trusted")
	// ErrUnauthorized means that the proxy refused the token or other credentials.
	ErrUnauthorized = errors.New("credentials refused")
	// ErrRefused means that the proxy answered, but gave no usable tunnel.
	ErrRefused = errors.New("tunnel refused")
	// ErrClosed means that the Client has been closed.
	ErrClosed = errors.New("the tunnel is closed")
)

// maxErrorLen bounds an error's text, part of which may come from a peer.
const maxErrorLen = 600

// kindError matches a kind without repeating its text.
type kindError struct {
	text        string
	kind, cause error
}

func failure(kind error, format string, args ...any) error {
	cause := fmt.Errorf(format, args...)
	return &kindError{oneLine(cause.Error()), kind, cause}
}

func (e *kindError) Error() string   { return e.text }
func (e *kindError) Unwrap() []error { return []error{e.kind, e.cause} }

// oneLine makes text safe for a terminal or a log.
func oneLine(text string) string {
	runes := []rune(strings.ReplaceAll(text, "\n", "; "))
	if len(runes) > maxErrorLen {
		// The cause comes first and the next step last.
		runes = slices.Concat(runes[:maxErrorLen/2], []rune("..."), runes[len(runes)-maxErrorLen/2:])
	}
	for i, r := range runes {
		if !unicode.IsPrint(r) {
			runes[i] = '?'
		}
	}
	return string(runes)
}
