package e2e

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/netlab/labtest"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// The intermediary has the public port on the proxy's host, and ends TLS there.
const hiddenListen = "127.0.0.1:8443"

const haproxyConfig = `
defaults
	mode http
	timeout connect 30s
	timeout client 60s
	timeout server 60s
	timeout tunnel 1h
listen tunnelctl
	bind :443 ssl crt /etc/lab/both.pem alpn h2,http/1.1
	server proxy ` + hiddenListen + ` ssl ca-file ` + certFile + ` alpn %s
`

const nginxConfig = `
daemon off;
master_process off;
error_log stderr info;
pid /run/nginx.pid;
events {}
http {
	access_log off;
	client_body_temp_path /run; proxy_temp_path /run; fastcgi_temp_path /run; uwsgi_temp_path /run; scgi_temp_path /run;
	server {
		listen 443 ssl http2;
		ssl_protocols TLSv1.3;
		ssl_certificate ` + certFile + `;
		ssl_certificate_key ` + keyFile + `;
		location /.well-known/masque/ip/ {
			proxy_pass https://` + hiddenListen + `;
			proxy_ssl_protocols TLSv1.3;
			proxy_http_version 1.1;
			proxy_set_header Host $http_host;
			proxy_set_header Upgrade $http_upgrade;
			proxy_set_header Connection upgrade;
			proxy_read_timeout 1h;
		}
	}
}
`

// throughIntermediary checks a tunnel through the server that start starts, and
// which transport the client and the proxy each end up with.
func throughIntermediary(t *testing.T, transport, wantFront, wantBack string, start func(host *node) *process) {
	t.Helper()
	w := newWorld(t, nslab.Config{})
	cert := w.certify()
	w.proxy.write("/etc/lab/both.pem", string(cert.CertPEM)+string(cert.KeyPEM))
	w.proxy.serve("--listen", hiddenListen, "--cert", certFile, "--key", keyFile)
	intermediary := start(w.proxy)
	eventually(t, "the intermediary to listen", func() error {
		intermediary.requireAlive()
		conn, err := w.Client.DialContext(t.Context(), "tcp", endpoint4)
		if err == nil {
			conn.Close()
		}
		return err
	})

	token := w.client.write("/run/token", w.proxy.invite("laptop", endpoint4).Token)
	w.client.up(plainURL, "--ca", certFile, "--token-file", token, "--transport", transport)
	w.client.exercise(origins...)
	if s := w.client.status(); s.Transport != wantFront || s.Reconnects != 0 {
		t.Errorf("the client uses %s after %d reconnections, want %s", s.Transport, s.Reconnects, wantFront)
	}
	peers := w.proxy.peers()
	if len(peers) != 1 || peers[0].Transport != wantBack || !netip.MustParseAddrPort(peers[0].Remote).Addr().IsLoopback() {
		t.Errorf("want one peer over %s from the intermediary, got %+v", wantBack, peers)
	}
}

// HAProxy translates between Upgrade and Extended CONNECT.
func TestThroughHAProxy(t *testing.T) {
	t.Parallel()
	for _, front := range []string{"h1", "h2"} {
		for back, alpn := range map[string]string{"h1": "http/1.1", "h2": "h2"} {
			t.Run(front+" to "+back, func(t *testing.T) {
				t.Parallel()
				haproxy := labtest.Service(t, "/usr/sbin/haproxy", "-db", "-f", "/etc/lab/haproxy.cfg")
				throughIntermediary(t, front, front, back, func(host *node) *process {
					host.write("/etc/lab/haproxy.cfg", fmt.Sprintf(haproxyConfig, alpn))
					return host.spawn(haproxy)
				})
			})
		}
	}
}

// nginx speaks HTTP/2 with no Extended CONNECT (RFC 8441), and here no HTTP/3, so every way ends at HTTP/1.1.
func TestThroughNginx(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"h1", "auto"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			nginx := labtest.Service(t, "/usr/sbin/nginx", "-e", "stderr", "-c", "/etc/lab/nginx.conf")
			throughIntermediary(t, transport, "h1", "h1", func(host *node) *process {
				host.write("/etc/lab/nginx.conf", nginxConfig)
				return host.spawn(nginx)
			})
		})
	}
}
