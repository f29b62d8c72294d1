package client

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/tunnelctl/tunnelctl/internal/invite"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// pinError means that the proxy showed a key other than the pinned one.
type pinError struct{ shown invite.Pin }

func (e *pinError) Error() string { return fmt.Sprintf("its key %v does not match the pin", e.shown) }

// readTrust makes a TLS configuration that always verifies the proxy: by the
// system's CAs, the given ones, the pin, or the last two together.
func (p *plan) readTrust() (err error) {
	p.tls = &tls.Config{MinVersion: tls.VersionTLS12, ServerName: strings.TrimSuffix(p.SNI, ".")}
	if _, err := netip.ParseAddr(p.SNI); err != nil && p.SNI != "" {
		if err := wire.CheckDomain(p.tls.ServerName); err != nil {
			return failure(ErrConfig, "--sni: %w", err)
		}
	}
	if len(p.CA) > 0 {
		p.tls.RootCAs = x509.NewCertPool()
		if !p.tls.RootCAs.AppendCertsFromPEM(p.CA) {
			return failure(ErrConfig, "the CA holds no certificate; it must be PEM, with a BEGIN CERTIFICATE line")
		}
	}
	if p.Pin != "" {
		pin, err := invite.ParsePin(p.Pin)
		if err != nil {
			return failure(ErrConfig, "%w", err)
		}
		p.tls.InsecureSkipVerify = len(p.CA) == 0
		p.tls.VerifyConnection = func(state tls.ConnectionState) error { return verifyPin(state, pin) }
	}
	if (len(p.Cert) == 0) != (len(p.Key) == 0) {
		return failure(ErrConfig, "a client certificate needs its key; give both --cert and --key")
	}
	if len(p.Cert) > 0 {
		if p.identity, err = tls.X509KeyPair(p.Cert, p.Key); err != nil {
			return failure(ErrConfig, "the client certificate cannot be used: %w; check --cert and --key", err)
		}
	}
	return nil
}

// verifyPin looks at the leaf alone: the handshake proves possession of no other key.
func verifyPin(state tls.ConnectionState, pin invite.Pin) error {
	if len(state.PeerCertificates) == 0 {
		return errors.New("the proxy showed no certificate")
	}
	if shown := invite.PinOf(state.PeerCertificates[0]); shown != pin {
		return &pinError{shown}
	}
	return nil
}
