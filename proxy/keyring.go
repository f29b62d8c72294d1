package proxy

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"sync/atomic"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/identity"
	"github.com/tunnelctl/tunnelctl/internal/invite"
)

// keyring holds the TLS configuration, and follows the files that it came from.
type keyring struct {
	log                       *slog.Logger
	stateDir                  string
	certFile, keyFile, caFile string
	fixed                     *tls.Certificate // unless there is a certFile
	own                       bool             // fixed is for the proxy's own key
	secret                    []byte

	files   []watch
	current atomic.Pointer[tls.Config]
}

func openKeyring(cfg *Config, log *slog.Logger) (_ *keyring, err error) {
	k := &keyring{log: log, stateDir: cfg.StateDir, caFile: cfg.ClientCAFile, fixed: cfg.Certificate}
	if k.fixed == nil {
		k.certFile, k.keyFile, k.own = cfg.CertFile, cfg.KeyFile, cfg.CertFile == ""
	}
	if k.own {
		if k.fixed, err = identity.Own(cfg.StateDir); err != nil {
			return nil, err
		}
	}
	for _, path := range []string{k.certFile, k.keyFile, k.caFile} {
		if path != "" {
			k.files = append(k.files, watch{path: path})
		}
	}
	k.filesChanged()
	if err := k.load(); err != nil {
		return nil, errors.Join(err, k.close())
	}
	if k.secret, err = x509.MarshalPKCS8PrivateKey(k.certificate().PrivateKey); err != nil {
		k.secret = []byte(rand.Text()) // the key is in hardware
	}
	return k, nil
}

func (k *keyring) load() error {
	cert, err := k.readCertificate()
	if err != nil {
		return err
	}
	if cert.Leaf, err = x509.ParseCertificate(cert.Certificate[0]); err != nil {
		return config.Errorf("the certificate cannot be read: %w", err)
	}
	c := &tls.Config{MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{cert}}
	if k.caFile != "" {
		cas, err := config.ReadPEM(k.caFile)
		if err != nil {
			return err
		}
		c.ClientAuth, c.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
		if !c.ClientCAs.AppendCertsFromPEM(cas) {
			return config.Errorf("%s holds no certificate; name the CA that signs the clients'", k.caFile)
		}
	}
	k.current.Store(c)
	return nil
}

func (k *keyring) readCertificate() (tls.Certificate, error) {
	if k.fixed != nil {
		return *k.fixed, nil
	}
	chain, err := config.ReadPEM(k.certFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := config.ReadPEM(k.keyFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	cert, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return cert, config.Errorf("%s and %s are not a certificate and its key: %w", k.certFile, k.keyFile, err)
	}
	return cert, nil
}

func (k *keyring) filesChanged() (changed bool) {
	for i := range k.files {
		changed = k.files[i].changed() || changed
	}
	return changed
}

func (k *keyring) refresh() {
	if !k.filesChanged() {
		return
	}
	if err := k.load(); err != nil {
		k.log.Warn("keeping the old certificates until the new files are sound", "error", err)
		return
	}
	k.log.Info("certificates reloaded", "expires", k.certificate().Leaf.NotAfter, "pin", k.pin())
	k.record()
}

// record lets later invites fit the certificate.
func (k *keyring) record() {
	if k.stateDir == "" {
		return
	}
	var chain [][]byte
	if !k.own {
		chain = k.certificate().Certificate
	}
	if err := identity.Record(k.stateDir, chain); err != nil {
		k.log.Warn("cannot note which certificate is served; give `invite add` the same --cert", "error", err)
	}
}

func (k *keyring) certificate() *tls.Certificate { return &k.current.Load().Certificates[0] }

func (k *keyring) pin() invite.Pin { return invite.PinOf(k.certificate().Leaf) }

func (k *keyring) tlsConfig() *tls.Config {
	return &tls.Config{
		MinVersion:         tls.VersionTLS13,
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return k.current.Load(), nil },
	}
}

// derive returns a secret for one purpose, the same wherever the private key is.
func (k *keyring) derive(purpose string) [32]byte {
	mac := hmac.New(sha256.New, k.secret)
	mac.Write([]byte("tunnelctl " + purpose))
	return [32]byte(mac.Sum(nil))
}

// resetKey survives a restart, but differs between the proxies of a fleet: with
// one key, any of them would hand out the token that ends another's connection
// (RFC 9000, section 21.11).
func (k *keyring) resetKey(listen netip.AddrPort) [32]byte {
	host, _ := os.Hostname()
	return k.derive("stateless reset " + host + " " + listen.String())
}

func (k *keyring) close() error {
	for i := range k.files {
		k.files[i].close()
	}
	return nil
}
