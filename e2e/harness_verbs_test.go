package e2e

import (
	"encoding/json"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab/certs"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/product"
)

// serve starts a proxy, and waits until it answers. To move its socket or state,
// use withEnv rather than flags, so that the other verbs follow.
func (n *node) serve(flags ...string) *process {
	n.t.Helper()
	p := n.start(append([]string{"serve"}, flags...)...)
	eventually(n.t, "the proxy to start", func() error {
		p.requireAlive()
		_, err := n.Output(n.verb("peers", "--json"))
		return err
	})
	return p
}

// invite adds a user to the proxy on this host.
func (n *node) invite(name, endpoint string, flags ...string) product.Invite {
	n.t.Helper()
	args := append([]string{"invite", "add", name, "--json", "--endpoint", endpoint}, flags...)
	inv, err := product.JSON[product.Invite](n.Host, n.verb(args...))
	must(n.t, err)
	return inv
}

// up starts "up --foreground", and waits until the tunnel is up.
func (n *node) up(args ...string) *process {
	n.t.Helper()
	p := n.start(append([]string{"up", "--foreground"}, args...)...)
	n.awaitStatus("the tunnel to come up", func(s product.Status) bool {
		p.requireAlive()
		return s.State == "up"
	})
	return p
}

func (n *node) status() product.Status {
	n.t.Helper()
	s, err := product.JSON[product.Status](n.Host, n.verb("status", "--json"))
	must(n.t, err)
	return s
}

func (n *node) peers() []product.Peer {
	n.t.Helper()
	peers, err := product.JSON[[]product.Peer](n.Host, n.verb("peers", "--json"))
	must(n.t, err)
	return peers
}

// awaitStatus returns the first status that satisfies ok.
func (n *node) awaitStatus(what string, ok func(product.Status) bool) product.Status {
	n.t.Helper()
	return awaitJSON(n, what, "status", ok)
}

// awaitPeers returns the first list of peers that satisfies ok.
func (n *node) awaitPeers(what string, ok func([]product.Peer) bool) []product.Peer {
	n.t.Helper()
	return awaitJSON(n, what, "peers", ok)
}

func awaitJSON[T any](n *node, what, verb string, ok func(T) bool) (v T) {
	n.t.Helper()
	took := eventually(n.t, what, func() (err error) {
		if v, err = product.JSON[T](n.Host, n.verb(verb, "--json")); err != nil {
			return err
		}
		text, _ := json.Marshal(v)
		return unless(ok(v), "%s is %s", verb, text)
	})
	n.t.Logf("%s: waited %v for %s", n.Name, took.Round(time.Millisecond), what)
	return v
}

// Where world.certify puts its files, on the client and the proxy alike.
const (
	certFile = "/etc/lab/cert.pem"
	keyFile  = "/etc/lab/key.pem"
)

// certify makes a certificate for the proxy's addresses and these names.
func (w *world) certify(names ...string) *certs.Cert {
	w.t.Helper()
	cert, err := certs.New(nslab.Proxy4.String(), append(names, nslab.Proxy6.String())...)
	must(w.t, err)
	for _, n := range []*node{w.client, w.proxy} {
		n.write(certFile, string(cert.CertPEM))
		n.write(keyFile, string(cert.KeyPEM))
	}
	return cert
}
