// Package config reads what people type and save: flags, TOML files, tokens
// and PEM. One table of Settings gives a command its flags, its file keys and
// its reference.
package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	encodings "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// maxFileSize bounds every file read here. A full CA bundle is about 200 kB.
const maxFileSize = 1 << 20

// Error is bad usage or configuration, as opposed to a failure at run time.
type Error struct{ err error }

func (e *Error) Error() string { return e.err.Error() }
func (e *Error) Unwrap() error { return e.err }

// Errorf formats an *Error.
func Errorf(format string, args ...any) error { return &Error{fmt.Errorf(format, args...)} }

// ReadText reads a text file and decodes it as decode does.
func ReadText(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", readError(path, err)
	}
	defer f.Close()
	return ReadFrom(f, path)
}

// ReadFrom is ReadText for a stream, which errors call name.
func ReadFrom(r io.Reader, name string) (string, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxFileSize+1))
	if err != nil {
		return "", readError(name, err)
	}
	if len(data) > maxFileSize {
		return "", Errorf("%s is larger than 1 MiB; check that it is the right file", name)
	}
	text, err := decode(data)
	if err != nil {
		return "", Errorf("%s: %w", name, err)
	}
	return text, nil
}

func readError(name string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return Errorf("cannot read %s: %w", name, err)
}

// invisible undoes what editors, mail and chat programs do to plain text.
var invisible = strings.NewReplacer(
	"\r\r\n", "\n", "\r\n", "\n", "\r", "\n",
	"\ufeff", "", "\u200b", "", "\u00ad", "", "\x1a", "",
	"\u00a0", " ", "\u202f", " ", "\u3000", " ",
)

// decode turns UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, into
// UTF-8 with LF line ends. A legacy code page cannot be told from another, so
// it is refused, except in comment lines, where it changes nothing.
func decode(data []byte) (string, error) {
	var err error
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(data, []byte("\x00\x00\xfe\xff")):
		data, err = utf32.UTF32(utf32.BigEndian, utf32.UseBOM).NewDecoder().Bytes(data)
	case bytes.HasPrefix(data, []byte("\xff\xfe")), len(data) > 1 && data[0] != 0 && data[1] == 0:
		data, err = encodings.UTF16(encodings.LittleEndian, encodings.UseBOM).NewDecoder().Bytes(data)
	case bytes.HasPrefix(data, []byte("\xfe\xff")), len(data) > 1 && data[0] == 0 && data[1] != 0:
		data, err = encodings.UTF16(encodings.BigEndian, encodings.UseBOM).NewDecoder().Bytes(data)
	}
	if err != nil || bytes.IndexByte(data, 0) >= 0 {
		return "", Errorf("not a text file; save it as plain text in UTF-8")
	}
	lines := strings.Split(invisible.Replace(string(data)), "\n")
	for i, line := range lines {
		if utf8.ValidString(line) {
			continue
		}
		if !isComment(line) {
			return "", Errorf("line %d is neither UTF-8 nor UTF-16; save the file as UTF-8", i+1)
		}
		lines[i] = "#"
	}
	return strings.Join(lines, "\n"), nil
}

// codeFence is the line that Markdown puts around text, and that gets copied with it.
var codeFence = regexp.MustCompile("^```[a-z]{0,9}$")

func isComment(line string) bool {
	line = strings.TrimSpace(line)
	return strings.HasPrefix(line, "#") || codeFence.MatchString(line)
}

// Unquote removes the space around s and one pair of quotes, straight or typographic.
func Unquote(s string) string {
	s = strings.TrimSpace(s)
	for _, pair := range [][2]string{{`"`, `"`}, {"'", "'"}, {"`", "`"}, {"“", "”"}, {"‘", "’"}, {"„", "“"}} {
		if rest, ok := strings.CutPrefix(s, pair[0]); ok {
			if inner, ok := strings.CutSuffix(rest, pair[1]); ok {
				return strings.TrimSpace(inner)
			}
		}
	}
	return s
}

// WithoutComments returns text without its "#" lines.
func WithoutComments(text string) string {
	var kept strings.Builder
	for line := range strings.Lines(text) {
		if !isComment(line) {
			kept.WriteString(line)
		}
	}
	return kept.String()
}

// Printable makes text from a peer or a file safe to show on one line of a terminal.
func Printable(s string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case unicode.IsSpace(r):
			return ' '
		case !unicode.IsPrint(r):
			return '?'
		}
		return r
	}, s)
}
