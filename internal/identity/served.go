package identity

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/invite"
	"github.com/tunnelctl/tunnelctl/internal/store"
)

const recordFile = "certificate.json"

// record tells `invite add` what the proxy shows, whether or not it runs.
type record struct {
	Version int      `json:"version"`
	Chain   [][]byte `json:"chain"`
}

// Record notes in a state directory the chain of DER certificates that the
// proxy serves. Nil stands for the proxy's own key.
func Record(dir string, chain [][]byte) error {
	old, err := recorded(dir)
	if err != nil || slices.EqualFunc(old, chain, slices.Equal) {
		return err
	}
	path := filepath.Join(dir, recordFile)
	if chain == nil {
		return os.Remove(path)
	}
	return store.Save(path, record{store.Version, chain})
}

func recorded(dir string) ([][]byte, error) {
	var r record
	err := store.Load(filepath.Join(dir, recordFile), &r)
	return r.Chain, err
}

// PinFor returns the pin for an invite to endpoints. It goes by the certificate
// in certFile if that is not empty, else by the one last served from dir, else
// by dir's own key. It is zero if the system's CAs vouch for the certificate at
// every endpoint: such a certificate is renewed, often with a new key.
func PinFor(dir, certFile string, endpoints []string) (invite.Pin, error) {
	return pinFor(dir, certFile, endpoints, nil)
}

func pinFor(dir, certFile string, endpoints []string, roots *x509.CertPool) (invite.Pin, error) {
	chain, err := servedChain(dir, certFile)
	if err != nil {
		return invite.Pin{}, err
	}
	certs, err := x509.ParseCertificates(slices.Concat(chain...))
	if err != nil || len(certs) == 0 {
		return invite.Pin{}, fmt.Errorf("the proxy's certificate cannot be read; check --cert, or %s", filepath.Join(dir, recordFile))
	}
	options := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool()}
	for _, cert := range certs[1:] {
		options.Intermediates.AddCert(cert)
	}
	for _, endpoint := range endpoints {
		options.DNSName, _, _ = net.SplitHostPort(endpoint)
		if _, err := certs[0].Verify(options); err != nil {
			return invite.PinOf(certs[0]), nil
		}
	}
	return invite.Pin{}, nil
}

func servedChain(dir, certFile string) (chain [][]byte, err error) {
	if certFile != "" {
		text, err := config.ReadPEM(certFile)
		for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
			if block.Type == "CERTIFICATE" {
				chain = append(chain, block.Bytes)
			}
		}
		return chain, err
	}
	if chain, err = recorded(dir); chain != nil || err != nil {
		return chain, err
	}
	own, err := Own(dir)
	if err != nil {
		return nil, err
	}
	return own.Certificate, nil
}
