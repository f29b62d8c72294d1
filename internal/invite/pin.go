package invite

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"regexp"
	"strings"

	"github.com/tunnelctl/tunnelctl/internal/config"
)

// Pin is the SHA-256 of a certificate's SubjectPublicKeyInfo (RFC 7469, section 2.4).
type Pin [sha256.Size]byte

// PinOf returns the pin of a certificate's key.
func PinOf(cert *x509.Certificate) Pin { return sha256.Sum256(cert.RawSubjectPublicKeyInfo) }

func (p Pin) String() string { return "sha256/" + base64.StdEncoding.EncodeToString(p[:]) }

var pinLabel = regexp.MustCompile(`(?i)^sha-?256[/:=]`)

// ParsePin reads a pin in base64 or hexadecimal, bare or after "sha256/", "sha256//" (curl) or "sha256:".
func ParsePin(s string) (Pin, error) {
	digest := strings.TrimRight(pinLabel.ReplaceAllString(s, ""), "=")
	// Base64 may itself start with a slash, so only the length shows whether one is curl's.
	if len(digest) == base64.RawStdEncoding.EncodedLen(sha256.Size)+1 {
		digest = strings.TrimPrefix(digest, "/")
	}
	for _, decode := range []func(string) ([]byte, error){
		base64.RawStdEncoding.DecodeString,
		base64.RawURLEncoding.DecodeString,
		func(s string) ([]byte, error) { return hex.DecodeString(strings.ReplaceAll(s, ":", "")) },
	} {
		if raw, err := decode(digest); err == nil && len(raw) == sha256.Size && Pin(raw) != (Pin{}) {
			return Pin(raw), nil
		}
	}
	return Pin{}, config.Errorf("%q is not a key pin; write sha256/ and the key's SHA-256 in base64 or hexadecimal", s)
}
