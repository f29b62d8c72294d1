package identity

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/invite"
	"github.com/tunnelctl/tunnelctl/internal/netlab/certs"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestSimultaneousFirstUsesAgreeOnOneKey(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	var pins [8]invite.Pin
	var errs [8]error
	var all sync.WaitGroup
	for i := range pins {
		all.Go(func() { pins[i], errs[i] = PinFor(dir, "", []string{"vpn.example.net:443"}) })
	}
	all.Wait()
	cert, err := Own(dir)
	must(t, err)
	for i, pin := range pins {
		if pin != invite.PinOf(cert.Leaf) {
			t.Errorf("an invite has the pin %v (%v), and the proxy %v", pin, errs[i], invite.PinOf(cert.Leaf))
		}
	}
}

func TestADamagedKeyIsNotReplaced(t *testing.T) {
	for _, text := range []string{"", "-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----\n"} {
		dir := t.TempDir()
		must(t, os.WriteFile(filepath.Join(dir, keyFile), []byte(text), 0o600))
		_, err := Own(dir)
		if after, _ := os.ReadFile(filepath.Join(dir, keyFile)); err == nil || string(after) != text {
			t.Errorf("%q: error %v, and the file now has %d bytes", text, err, len(after))
		}
	}
}

func TestPinFollowsWhatIsServed(t *testing.T) {
	dir := t.TempDir()
	own, err := Own(dir)
	must(t, err)
	given, err := certs.New("vpn.example.net")
	must(t, err)
	leaf, err := x509.ParseCertificate(given.TLS.Certificate[0])
	must(t, err)
	expect := func(when string, want invite.Pin, certFile string, roots *x509.CertPool, endpoints ...string) {
		t.Helper()
		if got, err := pinFor(dir, certFile, append(endpoints, "vpn.example.net:443"), roots); err != nil || got != want {
			t.Errorf("%s: pin %v, %v; want %v", when, got, err, want)
		}
	}
	nobody := x509.NewCertPool()

	must(t, Record(dir, given.TLS.Certificate))
	expect("an unknown CA", invite.PinOf(leaf), "", nobody)
	expect("a trusted CA", invite.Pin{}, "", given.Pool)
	expect("an endpoint that the certificate does not name", invite.PinOf(leaf), "", given.Pool, "192.0.2.1:443")

	must(t, Record(dir, nil))
	expect("back to the proxy's own key", invite.PinOf(own.Leaf), "", given.Pool)
	file := filepath.Join(dir, "both.pem")
	must(t, os.WriteFile(file, append(given.KeyPEM, given.CertPEM...), 0o600))
	expect("a file that is named", invite.PinOf(leaf), file, nobody)
}
