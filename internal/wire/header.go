package wire

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/dunglas/httpsfv"
)

// Header field names.
const (
	HeaderCapsuleProtocol = "Capsule-Protocol"
	HeaderPing            = "DG-Ping"
	HeaderRetrans         = "DG-Retrans"
	HeaderTimestamp       = "DG-Timestamp"
	HeaderFeedback        = "Tunnelctl-Feedback"
	HeaderTransportInfo   = "Transport-Info"
	HeaderProxyStatus     = "Proxy-Status"
)

const (
	productName = "tunnelctl"
	maxFieldLen = 8 << 10             // bytes; a longer field does not parse
	maxInteger  = 999_999_999_999_999 // RFC 8941 §3.3.1
	maxTextLen  = 256                 // bytes of a string kept from a field, or put in one
)

// parseField parses a structured field, which may span several lines.
func parseField[T any](h http.Header, name string, unmarshal func([]string) (T, error)) (value T, err error) {
	field := strings.Join(h.Values(name), ",")
	if len(field) > maxFieldLen {
		return value, fmt.Errorf("longer than %d bytes", maxFieldLen)
	}
	return unmarshal([]string{field})
}

// setField leaves out a field that cannot be serialised (RFC 8941 §4.1).
func setField(h http.Header, name string, value httpsfv.StructuredFieldValue) {
	if field, err := httpsfv.Marshal(value); err == nil && field != "" {
		h.Set(name, field)
	}
}

// param returns a parameter's value, or zero if it is absent or of another type.
func param[T any](params *httpsfv.Params, name string) T {
	value, _ := params.Get(name)
	typed, _ := value.(T)
	return typed
}

// text returns the value of a String or Token.
func text(value any) (string, bool) {
	switch v := value.(type) {
	case string:
		return printable(v), true
	case httpsfv.Token:
		return printable(string(v)), true
	}
	return "", false
}

// tokenOrString prefers the form without quotes.
func tokenOrString(s string) any {
	s = printable(s)
	if _, err := httpsfv.Marshal(httpsfv.NewItem(httpsfv.Token(s))); err != nil {
		return s
	}
	return httpsfv.Token(s)
}

// printable makes s short and fit for a structured string or a terminal.
func printable(s string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, s[:min(len(s), maxTextLen)])
}

// SetFlag sets a Boolean field to true.
func SetFlag(h http.Header, name string) { setField(h, name, httpsfv.NewItem(true)) }

// Flag reports whether a field is one Boolean true. Any other value counts as
// absent, and parameters are ignored (RFC 9297 §3.4).
func Flag(h http.Header, name string) bool {
	item, err := parseField(h, name, httpsfv.UnmarshalItem)
	return err == nil && item.Value == true
}

// SetPing sets DG-Ping to a context ID (PING and TIMESTAMP draft §2.1).
func SetPing(h http.Header, context uint64) {
	setField(h, HeaderPing, httpsfv.NewItem(int64(context)))
}

// Ping returns the context ID in DG-Ping, if it is one that a client may allocate.
func Ping(h http.Header) (context uint64, ok bool) {
	item, err := parseField(h, HeaderPing, httpsfv.UnmarshalItem)
	id, _ := item.Value.(int64)
	if err != nil || id < 0 || !clientContext(uint64(id)) {
		return 0, false
	}
	return uint64(id), true
}

// clientContext reports whether a client may allocate id (RFC 9484 §5).
func clientContext(id uint64) bool { return id != 0 && id%2 == 0 }

// CheckCapsuleHeaders refuses the fields that a message carrying capsules must
// not have (RFC 9297 §3.2).
func CheckCapsuleHeaders(h http.Header) error {
	for _, name := range []string{"Content-Length", "Content-Type", "Transfer-Encoding"} {
		if len(h.Values(name)) > 0 {
			return malformed("message", errors.New("capsules cannot be sent with "+name))
		}
	}
	return nil
}
