// Package identity keeps what a proxy is known by: its own key, or a record of
// the certificate that it was given.
package identity

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/store"
)

const keyFile = "key.pem"

// Own returns a self-signed certificate for the key in a state directory, which
// is made if there is none. With no directory, the key is new and is not kept.
func Own(dir string) (*tls.Certificate, error) {
	if dir == "" {
		key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		if err != nil {
			return nil, err
		}
		return selfSigned(key)
	}
	path := filepath.Join(dir, keyFile)
	// Looking first, with no lock, lets the directory be read-only.
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		if err := store.Update(path, keyIfNone); err != nil {
			return nil, err
		}
	} else if err != nil {
		return nil, err
	}
	text, err := config.ReadPEM(path)
	if err != nil {
		return nil, err
	}
	block, _ := pem.Decode(text)
	key, err := x509.ParsePKCS8PrivateKey(block.Bytes)
	signer, ok := key.(crypto.Signer)
	if err != nil || !ok {
		return nil, fmt.Errorf("%s is not a PKCS #8 signing key; restore it, or remove it and make new invites", path)
	}
	return selfSigned(signer)
}

func keyIfNone(old []byte) ([]byte, error) {
	if old != nil {
		return nil, nil
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}

// selfSigned wraps a key for clients that pin it. The certificate names no
// product, and is valid whatever a client's clock says (RFC 5280, section 4.1.2.5).
func selfSigned(key crypto.Signer) (*tls.Certificate, error) {
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: "localhost"},
		NotBefore:   time.Unix(0, 0),
		NotAfter:    time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, err
}
