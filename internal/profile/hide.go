package profile

import (
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"
)

func hide(secret string) string { return fmt.Sprintf("(hidden, %d characters)", len(secret)) }

func hideHeader(field string) string {
	name, value, _ := strings.Cut(field, ": ")
	return name + ": " + hide(value)
}

// hideUserInfo hides the user's name too, which some web proxies take as a token.
func hideUserInfo(s string) string {
	if at := strings.LastIndex(s, "@"); at >= 0 {
		return "(hidden)" + s[at:]
	}
	return s
}

// describeCertificates stands in for PEM text, which may hold a key as well.
func describeCertificates(text string) string {
	var names []string
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		if cert, err := x509.ParseCertificate(block.Bytes); err == nil {
			names = append(names, cmp.Or(cert.Subject.String(), strings.Join(cert.DNSNames, ","), "no name"))
		}
	}
	switch len(names) {
	case 0:
		return "(no certificate)"
	case 1:
		return fmt.Sprintf("(certificate: %s)", names[0])
	}
	return fmt.Sprintf("(certificates: %s and %d more)", names[0], len(names)-1)
}
