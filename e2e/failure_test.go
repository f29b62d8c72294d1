package e2e

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/product"
)

// requireOneLineFailure checks that a verb exits with 1 and a single line that matches cause.
func (n *node) requireOneLineFailure(cause string, args ...string) {
	n.t.Helper()
	o := n.try(args...)
	n.t.Logf("%s", o.stderr)
	if o.code != 1 || o.stdout != "" || strings.Count(o.stderr, "\n") != 1 || !regexp.MustCompile(cause).MatchString(o.stderr) {
		n.t.Fatalf("%v: want exit 1 and one line with %q, got %+v", args, cause, o)
	}
}

func TestFailedUpGivesOneClearLine(t *testing.T) {
	t.Parallel()
	const unreachable = `(reach|answer).*192\.0\.2\.1:443|192\.0\.2\.1:443.*(reach|answer)`
	for _, c := range []struct {
		name, cause string
		prepare     func(w *world) (flags []string)
	}{
		{"wrong token", `token`, func(w *world) []string {
			w.proxy.serve()
			return []string{"--token-file", w.client.write("/run/token", "not-the-token")}
		}},
		{"wrong pin", `\bpin`, func(w *world) []string {
			w.proxy.serve()
			return []string{"--pin", strings.Repeat("5a", 32)}
		}},
		{"no proxy", unreachable, func(*world) []string { return nil }},
		{"silent path", unreachable, func(w *world) []string {
			w.proxy.sh("nft 'add table ip t; add chain ip t in { type filter hook input priority 0; policy drop; }'")
			return nil
		}},
		{"no privilege", `root|sudo`, func(w *world) []string {
			w.proxy.serve()
			w.client = w.client.as(nslab.Nobody)
			return nil
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, nslab.Config{})
			root, invite := w.client, w.inviteFile()
			before := root.snapshot()
			flags := c.prepare(w)
			w.client.requireOneLineFailure(c.cause, append([]string{"up", "--foreground", invite}, flags...)...)
			root.requireSnapshot(before)
		})
	}
}

func TestServeWithoutPrivilegeGivesOneClearLine(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	user := w.proxy.as(nslab.Nobody)
	user.requireOneLineFailure(`root|sudo`, "serve")
	user.requireOneLineFailure(`root|sudo`, "serve", "--listen", ":4433")
}

// Container runtimes mount /proc/sys so.
func TestServeWithReadOnlySysctlsGivesOneClearLine(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	w.proxy.sh("mount --bind -o ro /proc/sys /proc/sys")
	w.proxy.requireOneLineFailure(`--sysctl net.ipv4.ip_forward=1`, "serve")
}

func TestMalformedCapsuleEndsOnlyItsOwnTunnel(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	cert := w.certify()
	w.proxy.serve("--cert", certFile, "--key", keyFile)
	inv := w.proxy.invite("laptop", endpoint4)
	w.client.up(plainURL, "--ca", certFile, "--token-file", w.client.write("/run/token", inv.Token))
	bystander := w.client.stream(nslab.Origin4)

	// The other tunnel comes from the proxy's own host, and belongs to the same user.
	socket, err := w.Proxy.ListenUDP(nslab.Port(0))
	must(t, err)
	defer socket.Close()
	ctx := bounded(t, patience)
	conn, err := quic.Dial(ctx, socket, net.UDPAddrFromAddrPort(netip.MustParseAddrPort(endpoint4)),
		&tls.Config{RootCAs: cert.Pool, ServerName: nslab.Proxy4.String(), NextProtos: []string{http3.NextProtoH3}},
		&quic.Config{EnableDatagrams: true})
	must(t, err)
	defer func() { _ = conn.CloseWithError(0, "") }()
	request, err := (&http3.Transport{EnableDatagrams: true}).NewClientConn(conn).OpenRequestStream(ctx)
	must(t, err)
	must(t, request.SetDeadline(time.Now().Add(patience)))
	target, err := url.Parse(plainURL)
	must(t, err)
	must(t, request.SendRequestHeader(&http.Request{
		Method: http.MethodConnect, Proto: "connect-ip", URL: target, Host: target.Host,
		Header: http.Header{"Capsule-Protocol": {"?1"}, "Authorization": {"Bearer " + inv.Token}},
	}))
	response, err := request.ReadResponse()
	must(t, err)
	must(t, unless(response.StatusCode == http.StatusOK, "the proxy answered %s", response.Status))
	w.proxy.awaitPeers("both tunnels", func(p []product.Peer) bool { return len(p) == 2 })

	_, err = request.Write([]byte{0x02, 7, 1, 5, 0, 0, 0, 0, 32}) // an ADDRESS_REQUEST for IP version 5
	must(t, err)
	_, err = io.Copy(io.Discard, request)
	if reset, ok := errors.AsType[*http3.Error](err); !ok || !reset.Remote || reset.ErrorCode != http3.ErrCodeMessageError {
		t.Errorf("the stream ended with %v, want H3_MESSAGE_ERROR (RFC 9297, section 3.3)", err)
	}
	w.proxy.awaitPeers("one tunnel", func(p []product.Peer) bool { return len(p) == 1 })
	bystander.awaitFlow()
	if s := w.client.status(); s.Reconnects != 0 {
		t.Errorf("the other tunnel reconnected %d times", s.Reconnects)
	}
}
