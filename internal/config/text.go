// Package config reads what people type and save: flags, TOML files, tokens
// and PEM. One table of Settings gives a command its flags, its file keys and
// its reference.
package config

import (
	"bytes"
	"encoding/pem"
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

// ParseToken checks a bearer token, which may be quoted or start with "Bearer ".
// Its errors never repeat the token.
func ParseToken(text string) (string, error) {
	words := strings.Fields(Unquote(WithoutComments(text)))
	if len(words) == 2 && strings.EqualFold(words[0], "bearer") {
		words = words[1:]
	}
	switch {
	case len(words) == 0:
		return "", Errorf("the token is empty")
	case len(words) > 1:
		return "", Errorf("found %d words where one token should be; keep only the token, on one line", len(words))
	case strings.ContainsFunc(words[0], func(r rune) bool { return r < '!' || r > '~' || r == '"' }):
		return "", Errorf("the token has a stray quote or a character outside ASCII; copy it again")
	}
	return words[0], nil
}

// ReadToken reads a file that holds one bearer token.
func ReadToken(path string) (string, error) {
	text, err := ReadText(path)
	if err != nil {
		return "", err
	}
	token, err := ParseToken(text)
	if err != nil {
		return "", Errorf("%s: %w", path, err)
	}
	return token, nil
}

var pemBoundary = regexp.MustCompile(`(?i)-----\s*(BEGIN|END) [A-Z0-9 ]+-----`)

// ReadPEM reads certificates or a key, and returns them as canonical PEM.
func ReadPEM(path string) ([]byte, error) {
	text, err := ReadText(path)
	if err != nil {
		return nil, err
	}
	clean, err := CleanPEM(text)
	if err != nil {
		return nil, Errorf("%s: %w", path, err)
	}
	return clean, nil
}

// CleanPEM re-encodes PEM blocks that were indented, quoted or joined into one
// line. Unlike pem.Decode, it does not skip a damaged block.
func CleanPEM(text string) ([]byte, error) {
	if strings.Contains(text, "ENCRYPTED") {
		return nil, Errorf("the key is encrypted; decrypt it with `openssl pkey -in FILE -out PLAIN`")
	}
	marks := pemBoundary.FindAllStringIndex(text, -1)
	if len(marks) == 0 {
		return nil, Errorf("found no -----BEGIN line; convert the file to PEM")
	}
	var clean []byte
	for i := 0; i < len(marks); i += 2 {
		var block *pem.Block
		if i+1 < len(marks) {
			begin, end := marks[i], marks[i+1]
			body := strings.Join(strings.Fields(text[begin[1]:end[0]]), "")
			block, _ = pem.Decode([]byte(strings.ToUpper(text[begin[0]:begin[1]]) + "\n" + body + "\n" + strings.ToUpper(text[end[0]:end[1]])))
		}
		if block == nil {
			line := 1 + strings.Count(text[:marks[i][0]], "\n")
			return nil, Errorf("the PEM block at line %d is damaged or cut short; copy it again", line)
		}
		clean = append(clean, pem.EncodeToMemory(block)...)
	}
	return clean, nil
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
