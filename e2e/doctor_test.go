package e2e

import (
	"crypto"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go/http3"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

type doctorReport struct {
	OK     bool   `json:"ok"`
	Cause  string `json:"cause"`
	Checks []struct {
		Check  string `json:"check"`
		Result string `json:"result"`
		Cause  string `json:"cause"`
		Remedy string `json:"remedy"`
	} `json:"checks"`
}

// requireDiagnosis runs doctor, and expects want, as in "failed token credentials-refused", to be its main finding.
func (n *node) requireDiagnosis(want string, args ...string) {
	n.t.Helper()
	o := n.try(append([]string{"doctor", "--json"}, args...)...)
	var r doctorReport
	if err := json.Unmarshal([]byte(o.stdout), &r); err != nil {
		n.t.Fatalf("doctor: %v\n%s%s", err, o.stdout, o.stderr)
	}
	got := "ok"
	for _, c := range slices.Backward(r.Checks) {
		if r.Cause != "" && c.Cause == r.Cause && c.Remedy != "" {
			got = fmt.Sprint(c.Result, " ", c.Check, " ", c.Cause)
		}
	}
	if fails := strings.HasPrefix(want, "failed"); got != want || r.OK == fails || (o.code == 1) != fails {
		n.t.Fatalf("doctor says %q with exit code %d, want %q:\n%s%s", got, o.code, want, o.stdout, o.stderr)
	}
}

// doctorProxy starts a proxy with nothing wrong: its resolver is on the origin.
func (w *world) doctorProxy(flags ...string) *process {
	w.origin.serveDNS(nslab.Origin4, nslab.Origin4)
	return w.proxy.serve(append([]string{"--dns", nslab.Origin4.String()}, flags...)...)
}

// doctorCertificate replaces what certify wrote with a certificate for the two days around a moment.
func (w *world) doctorCertificate(around time.Time) tls.Certificate {
	cert := w.certify().TLS
	template, key := *cert.Leaf, cert.PrivateKey.(crypto.Signer)
	template.NotBefore, template.NotAfter = around.AddDate(0, 0, -1), around.AddDate(0, 0, 1)
	der, err := x509.CreateCertificate(rand.Reader, &template, &template, key.Public(), key)
	must(w.t, err)
	for _, n := range []*node{w.client, w.proxy} {
		n.write(certFile, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})))
	}
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}
}

// doctorPlainHTTP puts a server without TLS on the proxy's port.
func (w *world) doctorPlainHTTP() {
	l, err := w.Proxy.ListenTCP(nslab.Port(443), nslab.Cubic)
	must(w.t, err)
	server := &http.Server{Handler: http.NotFoundHandler()}
	w.t.Cleanup(func() { server.Close() })
	go func() { _ = server.Serve(l) }()
}

// doctorServerAt puts a server there whose clock and certificate say that it is now.
// Hosts of a lab share one clock, so a real proxy cannot disagree with the client.
func (w *world) doctorServerAt(now time.Time) {
	socket, err := w.Proxy.ListenUDP(nslab.Port(443))
	must(w.t, err)
	server := &http3.Server{
		TLSConfig: &tls.Config{Certificates: []tls.Certificate{w.doctorCertificate(now)}},
		Handler: http.HandlerFunc(func(rw http.ResponseWriter, _ *http.Request) {
			rw.Header().Set("Date", now.UTC().Format(http.TimeFormat))
		}),
	}
	w.t.Cleanup(func() { _, _ = server.Close(), socket.Close() })
	go func() { _ = server.Serve(socket) }()
}

func (n *node) doctorDrop(hook, match string) {
	n.sh(fmt.Sprintf("nft 'add table inet fault; add chain inet fault c { type filter hook %s priority -9; }; add rule inet fault c %s drop'", hook, match))
}

func TestDoctorFindsNothingWrongAndChangesNothing(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.doctorProxy()
	w.client.requireDiagnosis("failed name no-target")
	before := w.client.snapshot()
	inv := w.proxy.invite("doctor", endpoint4)
	out := w.client.ctl("doctor", inv.Invite, "--kill-switch")
	for _, check := range strings.Fields("privileges tun name udp tcp clock certificate token extensions mtu routes dns") {
		if !strings.Contains(strings.Join(strings.Fields(out), " "), "ok "+check+" ") {
			t.Errorf("%s did not pass:\n%s", check, out)
		}
	}
	if !strings.HasSuffix(out, "Nothing is wrong.\n") || strings.Contains(out, inv.Token) {
		t.Errorf("doctor printed:\n%s", out)
	}
	w.client.requireSnapshot(before)
	w.client.as(nslab.Nobody).requireDiagnosis("ok", inv.Invite, "--userspace")
}

func TestDoctorNamesTheCause(t *testing.T) {
	t.Parallel()
	// Each fault returns doctor's arguments.
	withInvite := func(w *world, flags ...string) []string { return append([]string{w.inviteFile()}, flags...) }
	withURL := func(w *world, flags ...string) []string {
		token := w.client.write("/run/token", w.proxy.invite("url", endpoint4).Token)
		return append([]string{endpoint4, "--token-file", token}, flags...)
	}
	ownCertificate := []string{"--cert", certFile, "--key", keyFile}
	for want, fault := range map[string]func(*world) []string{
		"failed privileges not-root": func(w *world) []string {
			w.doctorProxy()
			defer func() { w.client = w.client.as(nslab.Nobody) }()
			return withInvite(w)
		},
		"failed privileges no-capability": func(w *world) []string {
			w.doctorProxy()
			w.client = w.client.under("setpriv", "--bounding-set=-net_admin")
			return withInvite(w)
		},
		"failed tun no-tun": func(w *world) []string {
			w.doctorProxy()
			w.client.sh("mount -t tmpfs none /dev/net")
			return withInvite(w)
		},
		"failed name no-resolver": func(*world) []string { return []string{"vpn.example.net:443"} },
		"failed name unknown-name": func(w *world) []string {
			w.proxy.serveDNS(nslab.Proxy4)
			w.client.write("/etc/resolv.conf", "nameserver "+nslab.Proxy4.String()+"\n")
			return []string{"vpn.example.net:443"}
		},
		"failed udp no-network": func(w *world) []string {
			w.client.sh("ip link set eth0 down")
			return withInvite(w)
		},
		"failed udp not-listening": func(w *world) []string { return withInvite(w) },
		"failed udp unreachable": func(w *world) []string {
			w.doctorProxy()
			w.proxy.doctorDrop("input", "th dport 443")
			return withInvite(w)
		},
		"warning udp udp-blocked": func(w *world) []string {
			w.doctorProxy()
			w.proxy.doctorDrop("input", "udp dport 443")
			return withInvite(w)
		},
		"failed tcp tcp-blocked": func(w *world) []string {
			w.doctorProxy()
			w.proxy.doctorDrop("input", "tcp dport 443")
			return withInvite(w, "--transport", "h2")
		},
		"failed udp not-tls": func(w *world) []string {
			w.doctorPlainHTTP()
			return withInvite(w)
		},
		"failed certificate wrong-pin": func(w *world) []string {
			args := withInvite(w)
			w.certify()
			w.doctorProxy(ownCertificate...)
			return args
		},
		"failed certificate untrusted-certificate": func(w *world) []string {
			w.doctorProxy()
			return withURL(w)
		},
		"failed certificate wrong-certificate-name": func(w *world) []string {
			w.certify()
			w.doctorProxy(ownCertificate...)
			return withURL(w, "--ca", certFile, "--sni", "other.example.net")
		},
		"failed certificate expired-certificate": func(w *world) []string {
			w.doctorCertificate(time.Now().AddDate(-1, 0, 0))
			w.doctorProxy(ownCertificate...)
			return withURL(w, "--ca", certFile)
		},
		"failed clock wrong-clock": func(w *world) []string {
			w.doctorServerAt(time.Now().AddDate(-1, 0, 0))
			return withURL(w, "--ca", certFile)
		},
		"failed token credentials-refused": func(w *world) []string {
			w.doctorProxy()
			defer w.proxy.ctl("invite", "revoke", "laptop")
			return withInvite(w)
		},
		"warning extensions missing-extensions": func(w *world) []string {
			w.doctorProxy("--extensions", "none")
			return withInvite(w)
		},
		"warning mtu small-mtu": func(w *world) []string {
			w.doctorProxy()
			return withInvite(w, "--mtu", "1000")
		},
		"warning routes address-clash": func(w *world) []string {
			w.doctorProxy()
			w.client.sh("ip addr add 100.96.200.1/16 dev eth0")
			return withInvite(w)
		},
		"failed dns dns-silent": func(w *world) []string {
			w.doctorProxy()
			w.proxy.doctorDrop("forward", "")
			return withInvite(w)
		},
	} {
		t.Run(strings.Fields(want)[2], func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, nslab.Config{})
			args := fault(w)
			w.client.requireDiagnosis(want, args...)
		})
	}
}

func TestDoctorExaminesTheRunningTunnel(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	proxy := w.doctorProxy()
	client := w.up("--kill-switch")
	w.client.as(nslab.Nobody).requireDiagnosis("ok")
	w.client.requireDiagnosis("ok", w.inviteFile())

	w.client.sh("ip rule add priority 1 lookup main")
	w.client.requireDiagnosis("warning routes route-bypassed")
	w.client.sh("ip rule del priority 1")

	proxy.stop()
	eventually(t, "the client to notice", func() error { return unless(w.client.status().State != "up", "it is up") })
	w.client.requireDiagnosis("failed running stalled", w.inviteFile())
	client.kill()
	w.client.requireDiagnosis("failed running crashed")
}
