package carrier

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

// controlStreams are what a server might send, and how each must end (RFC 9114 §6.2.1, §7.2).
var controlStreams = map[string]string{
	settingsWithDatagrams:                              "EOF",
	settingsWithDatagrams + "\x21\x03abc":              "EOF",
	settingsWithDatagrams + "\x07\x01\x08\x07\x01\x04": "EOF",
	"\x07\x01\x00":                                     "H3_MISSING_SETTINGS",
	"\x04\x01\x33":                                     "H3_FRAME_ERROR",
	"\x04\x7f\xff":                                     "H3_FRAME_ERROR",
	"\x04\x04\x33\x01\x33\x01":                         "H3_SETTINGS_ERROR",
	"\x04\x02\x02\x00":                                 "H3_SETTINGS_ERROR",
	"\x04\x02\x08\x02":                                 "H3_SETTINGS_ERROR",
	settingsWithDatagrams + settingsWithDatagrams:      "H3_FRAME_UNEXPECTED",
	settingsWithDatagrams + "\x00\x00":                 "H3_FRAME_UNEXPECTED",
	settingsWithDatagrams + "\x0d\x01\x00":             "H3_FRAME_UNEXPECTED",
	settingsWithDatagrams + "\x03\x01\x00":             "H3_ID_ERROR",
	settingsWithDatagrams + "\x07\x01\x01":             "H3_ID_ERROR",
	settingsWithDatagrams + "\x07\x01\x04\x07\x01\x08": "H3_ID_ERROR",
	settingsWithDatagrams + "\x07\x02\x04\x00":         "H3_FRAME_ERROR",
}

// controlOutcome names what ends a control stream: an HTTP/3 error, or the end of the input.
func controlOutcome(p *peerControl, r io.Reader) string {
	err := p.readControl(bufio.NewReader(r), true)
	if e, ok := errors.AsType[*h3Error](err); ok {
		return e.code.String()
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return "EOF"
	}
	return "something else"
}

func TestH3ControlStreamRules(t *testing.T) {
	for stream, want := range controlStreams {
		if got := controlOutcome(newPeerControl(true), strings.NewReader(stream)); got != want {
			t.Errorf("%x: got %s, want %s", stream, got, want)
		}
	}
}

func TestH3CriticalStreamRules(t *testing.T) {
	for _, c := range []struct{ name, stream, want string }{
		{"a second control stream", "\x00", "H3_STREAM_CREATION_ERROR"},
		{"a push stream", "\x01", "H3_STREAM_CREATION_ERROR"},
		{"a QPACK stream that ends", "\x02", "H3_CLOSED_CRITICAL_STREAM"},
		{"an unknown type", "\x21", "open"},
	} {
		inBubble(t, c.name, func(t *testing.T) {
			p := dialByHand(t, tcpTunnels(tcpEcho), settingsWithDatagrams)
			p.closedWith() // lets the first control stream arrive first
			stream, err := p.OpenUniStream()
			tcpMust(t, err)
			_, _ = io.WriteString(stream, c.stream)
			_ = stream.Close()
			if got := p.closedWith(); got != c.want {
				t.Errorf("got %s, want %s", got, c.want)
			}
		})
	}
}

func FuzzH3ControlStream(f *testing.F) {
	for stream := range controlStreams {
		f.Add([]byte(stream), true)
		f.Add([]byte(stream), false)
	}
	f.Fuzz(func(t *testing.T, stream []byte, fromServer bool) {
		p := newPeerControl(fromServer)
		whole := controlOutcome(p, bytes.NewReader(stream))
		split := controlOutcome(newPeerControl(fromServer), iotest.OneByteReader(bytes.NewReader(stream)))
		if whole != split || whole == "something else" {
			t.Errorf("read whole it ends with %s, and byte by byte with %s", whole, split)
		}
		select {
		case <-p.gotSettings:
		default:
			select {
			case <-p.goAway:
				t.Error("GOAWAY counted before SETTINGS")
			default:
			}
		}
	})
}
