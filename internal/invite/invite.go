// Package invite packs all that a client needs to reach a proxy into one line.
//
// The line is "tunnelctl", the version, "-", and unpadded base32 of a list of
// fields and their CRC-32. A field is a type byte, a length (LEB128) and a value;
// unknown types are skipped. Base32 survives a change of letter case, and the
// checksum tells a damaged copy from a wrong token.
package invite

import (
	"encoding/base32"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"regexp"
	"strings"
	"unicode"

	"github.com/tunnelctl/tunnelctl/internal/config"
)

const (
	version      = "1"
	maxEndpoints = 16
	maxLength    = 16 << 10
)

const (
	fieldEndpoint = 1 + iota
	fieldToken
	fieldPin
	fieldName
)

var (
	encoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)
	prefix   = regexp.MustCompile(`(?i)tunnelctl(\d+)-`)

	errDamaged = config.Errorf("the invite is damaged or cut short; copy the whole line again")
)

// Invite admits one user to one proxy. It is a secret.
type Invite struct {
	Name      string   // the user's name at the proxy; optional
	Endpoints []string // HOST:PORT
	Token     string
	Pin       Pin // zero: the proxy is verified by the system's CAs
}

// Encode returns the invite's line.
func (inv Invite) Encode() (string, error) {
	if err := inv.check(); err != nil {
		return "", err
	}
	var data []byte
	add := func(field byte, value string) {
		if value != "" {
			data = append(binary.AppendUvarint(append(data, field), uint64(len(value))), value...)
		}
	}
	for _, endpoint := range inv.Endpoints {
		add(fieldEndpoint, endpoint)
	}
	add(fieldToken, inv.Token)
	if inv.Pin != (Pin{}) {
		add(fieldPin, string(inv.Pin[:]))
	}
	add(fieldName, inv.Name)
	data = binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
	if encoding.EncodedLen(len(data)) > maxLength {
		return "", config.Errorf("the invite would be longer than %d characters", maxLength)
	}
	return "tunnelctl" + version + "-" + encoding.EncodeToString(data), nil
}

func (inv Invite) check() error {
	if n := len(inv.Endpoints); n == 0 || n > maxEndpoints {
		return config.Errorf("an invite needs 1 to %d endpoints, not %d", maxEndpoints, n)
	}
	for _, endpoint := range inv.Endpoints {
		if _, err := ParseEndpoint(endpoint); err != nil {
			return err
		}
	}
	_, err := config.ParseToken(inv.Token)
	return err
}

// squeeze removes comments, quotes and the breaks and "> " marks of a wrapped line.
func squeeze(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.Is(unicode.Quotation_Mark, r) || strings.ContainsRune("`<>\\", r) {
			return -1
		}
		return r
	}, config.WithoutComments(text))
}

// Is reports whether text is meant to be an invite, sound or not.
func Is(text string) bool {
	at := prefix.FindStringIndex(squeeze(text))
	return at != nil && at[0] == 0
}

// Parse reads an invite, which may be wrapped, quoted, or among "#" comments.
func Parse(text string) (Invite, error) {
	if !Is(text) {
		return Invite{}, config.Errorf("not an invite, which starts with %q; get one from `tunnelctl invite add` on the server", "tunnelctl"+version+"-")
	}
	text = strings.ToLower(squeeze(text))
	matches := prefix.FindAllStringSubmatch(text, 2)
	if len(matches) > 1 {
		return Invite{}, config.Errorf("found more than one invite; keep one")
	}
	if matches[0][1] != version {
		return Invite{}, config.Errorf("this tunnelctl reads version %s invites, not version %.9s; upgrade tunnelctl", version, matches[0][1])
	}
	body := text[len(matches[0][0]):]
	if len(body) > maxLength {
		return Invite{}, errDamaged
	}
	data, err := encoding.DecodeString(body)
	end := len(data) - crc32.Size
	if err != nil || end < 0 || crc32.ChecksumIEEE(data[:end]) != binary.BigEndian.Uint32(data[end:]) {
		return Invite{}, errDamaged
	}
	inv, err := parseFields(data[:end])
	if err == nil {
		err = inv.check()
	}
	if err != nil {
		return Invite{}, config.Errorf("the invite is not valid: %w", err)
	}
	return inv, nil
}

func parseFields(data []byte) (Invite, error) {
	var inv Invite
	for len(data) > 0 {
		field := data[0]
		length, n := binary.Uvarint(data[1:])
		if n <= 0 || length > uint64(len(data)-1-n) {
			return inv, errors.New("a field runs past its end")
		}
		value := data[1+n:][:length]
		data = data[1+n+len(value):]
		switch field {
		case fieldEndpoint:
			inv.Endpoints = append(inv.Endpoints, string(value))
		case fieldToken:
			inv.Token = string(value)
		case fieldName:
			inv.Name = string(value)
		case fieldPin:
			if len(value) != len(inv.Pin) {
				return inv, fmt.Errorf("its pin has %d bytes", len(value))
			}
			inv.Pin = Pin(value)
		}
	}
	return inv, nil
}
