package client

import (
	"cmp"
	"crypto/tls"
	"encoding/base64"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/http/httpproxy"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/invite"
	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// Bounds on a Config.
const (
	maxEndpoints   = 16
	maxSites       = 256
	maxHeaderBytes = 8 << 10
)

// reservedHeaders belong to HTTP, to the Capsule Protocol (RFC 9297, section
// 3.2) or to the extensions.
var reservedHeaders = []string{
	"Connection", "Upgrade", "Host", "Keep-Alive", "Proxy-Connection", "TE", "Trailer",
	"Content-Length", "Content-Type", "Transfer-Encoding",
	wire.HeaderCapsuleProtocol, wire.HeaderPing, wire.HeaderRetrans, wire.HeaderTimestamp,
	wire.HeaderFeedback, wire.HeaderTransportInfo, wire.HeaderAddresses, wire.HeaderClient,
}

// A plan is a checked Config, with what follows from it. It never changes.
type plan struct {
	Config
	endpoints  []*endpoint
	scope      wire.Scope
	tls        *tls.Config
	identity   tls.Certificate // empty if there is none
	header     http.Header
	extensions tunnel.Extensions
}

// An endpoint is one way to the proxy.
type endpoint struct {
	url      *url.URL
	host     string
	port     uint16
	webProxy *url.URL // nil for a direct connection
}

func (e *endpoint) String() string { return net.JoinHostPort(e.host, strconv.Itoa(int(e.port))) }

// Check reports what Start would refuse in cfg, as an ErrConfig. It sends nothing.
func (cfg Config) Check() error {
	_, err := newPlan(cfg)
	return err
}

func newPlan(cfg Config) (*plan, error) {
	p := &plan{Config: cfg}
	p.Transport = cmp.Or(p.Transport, Auto)
	p.StateDir = cmp.Or(p.StateDir, config.SystemStateDir())
	p.Logger = cmp.Or(p.Logger, slog.New(slog.DiscardHandler))
	for _, step := range []func() error{p.readMode, p.readEndpoints, p.readTrust, p.readHeader, p.readExtensions} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	return p, nil
}

func (p *plan) readMode() (err error) {
	switch {
	case !slices.Contains([]Transport{Auto, H3, H2, H1}, p.Transport):
		return failure(ErrConfig, "%q is not a transport; use auto, h3, h2 or h1", p.Transport)
	case p.Transport != Auto && p.Transport != H3 && !p.hasTCP():
		return failure(ErrConfig, "transport %s needs TCP; set DialTCP as well as ListenPacket", p.Transport)
	case p.Userspace && p.Device != nil:
		return failure(ErrConfig, "userspace mode has its own device; set Userspace or Device, not both")
	case p.Userspace && len(p.Advertise) > 0:
		return failure(ErrConfig, "a userspace tunnel cannot join a network to the proxy; leave out --advertise or --userspace")
	case !p.Userspace && (p.SOCKS5 != "" || p.HTTPProxy != "" || len(p.Forwards) > 0):
		return failure(ErrConfig, "--socks5, --http-proxy and --forward work only in userspace mode; add --userspace")
	}
	if err := p.checkUserspace(); err != nil {
		return failure(ErrConfig, "%w", err)
	}
	if p.Advertise, err = checkedPrefixes("--advertise", p.Advertise, maxSites); err != nil {
		return err
	}
	p.Settings, err = p.checked(p.Userspace)
	return err
}

func (p *plan) hasTCP() bool { return p.ListenPacket == nil || p.DialTCP != nil }

func (p *plan) readEndpoints() (err error) {
	if len(p.Endpoints) == 0 {
		return failure(ErrConfig, "no proxy is named; give an invite, an endpoint or a URI template")
	}
	if len(p.Endpoints) > maxEndpoints {
		return failure(ErrConfig, "%d endpoints are too many; keep at most %d", len(p.Endpoints), maxEndpoints)
	}
	if p.scope, err = wire.ParseScope(p.Target, p.IPProto); err != nil {
		return failure(ErrConfig, "%w", err)
	}
	for _, text := range p.Endpoints {
		e, err := parseEndpoint(strings.TrimSpace(text), p.scope)
		if err != nil {
			return failure(ErrConfig, "%w", err)
		}
		if e.webProxy, err = p.webProxyFor(e); err != nil {
			return err
		}
		p.endpoints = append(p.endpoints, e)
	}
	return nil
}

// parseEndpoint refuses a bad template before anything is sent (RFC 9484, section 3).
func parseEndpoint(text string, scope wire.Scope) (*endpoint, error) {
	if !strings.Contains(text, "/") {
		hostPort, err := invite.ParseEndpoint(text)
		if err != nil {
			return nil, err
		}
		text = invite.Template(hostPort)
	}
	template, err := wire.ParseTemplate(text)
	if err != nil {
		return nil, err
	}
	u, err := template.Expand(scope)
	if err != nil {
		return nil, err
	}
	port, err := strconv.ParseUint(cmp.Or(u.Port(), "443"), 10, 16)
	if err != nil || port == 0 {
		return nil, failure(ErrConfig, "the port of %s is not from 1 to 65535", u.Host)
	}
	return &endpoint{url: u, host: u.Hostname(), port: uint16(port)}, nil
}

// webProxyFor keeps the URL out of its errors, since it may hold a password.
func (p *plan) webProxyFor(e *endpoint) (*url.URL, error) {
	if p.Transport == H3 || !p.hasTCP() {
		return nil, nil
	}
	if p.HTTPSProxy == "" {
		// A bad value in the environment must not stop a tunnel that may never need it.
		u, _ := httpproxy.FromEnvironment().ProxyFunc()(e.url)
		return u, nil
	}
	text := p.HTTPSProxy
	if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, failure(ErrConfig, "the web proxy is not a URL such as http://proxy.example.net:3128")
	}
	return u, nil
}

func (p *plan) readHeader() error {
	p.header = http.Header{}
	for name, values := range p.Header {
		if !httpguts.ValidHeaderFieldName(name) {
			return failure(ErrConfig, "%q is not the name of a header field", name)
		}
		if slices.ContainsFunc(reservedHeaders, func(r string) bool { return strings.EqualFold(r, name) }) {
			return failure(ErrConfig, "the header field %s belongs to the protocol; leave it out", name)
		}
		for _, value := range values {
			p.header.Add(name, value)
		}
	}
	switch basic := p.Username != "" || p.Password != ""; {
	case basic && p.Token != "", (basic || p.Token != "") && p.header.Get("Authorization") != "":
		return failure(ErrConfig, "there are two sets of credentials; keep one of the token, the user name and the Authorization field")
	case strings.Contains(p.Username, ":"):
		return failure(ErrConfig, "a user name cannot hold a colon; give the password separately")
	case basic:
		p.header.Set("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(p.Username+":"+p.Password)))
	case strings.ContainsFunc(p.Token, func(r rune) bool { return r <= ' ' || r > '~' }):
		return failure(ErrConfig, "the token holds a space, a line break or a character outside ASCII; copy it again")
	case p.Token != "":
		p.header.Set("Authorization", "Bearer "+p.Token)
	}
	size := 0
	for name, values := range p.header {
		for _, value := range values {
			if !httpguts.ValidHeaderFieldValue(value) {
				return failure(ErrConfig, "the value of the header field %s holds a control character", name)
			}
			size += len(name) + len(value)
		}
	}
	if size > maxHeaderBytes {
		return failure(ErrConfig, "the credentials and header fields take %d bytes; the limit is %d", size, maxHeaderBytes)
	}
	return nil
}

func (p *plan) readExtensions() error {
	all := tunnel.Extensions(tunnel.AllExtensions)
	if len(p.Extensions) == 0 {
		p.extensions = all
		return nil
	}
	for _, name := range p.Extensions {
		if !slices.Contains(all.Names(), name) && (name != "none" || len(p.Extensions) > 1) {
			return failure(ErrConfig, "%q is not an extension; use none alone, or some of %s", name, strings.Join(all.Names(), ", "))
		}
	}
	p.extensions = tunnel.ExtensionsNamed(p.Extensions)
	return nil
}
