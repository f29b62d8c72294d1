package profile

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/defaults"
	"github.com/tunnelctl/tunnelctl/internal/invite"
	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

const (
	defaultSOCKS5 = ":1080"
	retxAuto      = "auto"
	off           = "off"
)

// variables is what the keys are parsed into: a client.Config, and beside it
// whatever a user writes differently from how the client takes it.
type variables struct {
	client.Config
	caPEM, certPEM, keyPEM, transport, retx   string
	headers, dns                              []string
	pacing, resequence, fairQueue, tunOffload bool
}

func newVariables() *variables {
	v := &variables{transport: string(client.Auto), retx: retxAuto, pacing: true, resequence: true, fairQueue: true, tunOffload: true}
	v.RetxMax = defaults.RetxMax
	return v
}

// Keys lists every flag of "up" and key of a profile file, with its default.
func Keys() config.Settings { return slices.Concat(newVariables().keys(), sourceKeys()) }

// keys lists what a Profile may hold. None of them names a file to read.
func (v *variables) keys() config.Settings {
	extensions := tunnel.Extensions(tunnel.AllExtensions).Names()
	return config.Settings{
		{Key: "endpoint", Arg: "HOST:PORT", Value: config.URLs(&v.Endpoints, parseEndpoint),
			Help: "the proxy, as HOST:PORT or an https URI template; of several, the fastest is used"},
		{Key: "token", Arg: "TOKEN", FileOnly: true, Value: config.Scalar(&v.Token, config.Optional(config.ParseToken), config.Text), Hide: hide,
			Help: "the bearer token"},
		{Key: "password", Arg: "TEXT", FileOnly: true, Value: config.Verbatim(&v.Password), Hide: hide,
			Help: "the password that goes with username"},
		{Key: "ca-pem", Arg: "PEM", FileOnly: true, Value: pemValue(&v.caPEM), Hide: describeCertificates, Help: "the content of ca"},
		{Key: "cert-pem", Arg: "PEM", FileOnly: true, Value: pemValue(&v.certPEM), Hide: describeCertificates, Help: "the content of cert"},
		{Key: "key-pem", Arg: "PEM", FileOnly: true, Value: pemValue(&v.keyPEM), Hide: hide, Help: "the content of key"},

		{Key: "include", Arg: "PREFIX", Live: true, Value: config.Prefixes(&v.Include),
			Help: "send only these networks through the tunnel (default: all that the proxy offers)"},
		{Key: "exclude", Arg: "PREFIX", Live: true, Value: config.Prefixes(&v.Exclude), Help: "keep these networks outside the tunnel"},
		{Key: "advertise", Arg: "PREFIX", Value: config.Prefixes(&v.Advertise), Help: "offer the proxy these networks behind this host"},
		{Key: "dns", Arg: "ADDR|off", Live: true, Value: config.List(&v.dns, parseDNS, config.Text),
			Help: "use these resolvers in place of the proxy's; off leaves the host's alone"},
		{Key: "allow-lan", Live: true, Value: config.Bool(&v.AllowLAN), Help: "keep the local network outside the tunnel"},
		{Key: "kill-switch", Live: true, Value: config.Bool(&v.KillSwitch), Help: "block traffic that would go round the tunnel, even after a crash"},
		{Key: "target", Arg: "HOST|PREFIX", Value: config.String(&v.Target), Help: "ask the proxy for a tunnel to this destination only"},
		{Key: "ipproto", Arg: "N", Value: config.String(&v.IPProto), Help: "ask the proxy for a tunnel for this IP protocol only"},

		{Key: "retx", Arg: "auto|off|N", Live: true, Value: config.Scalar(&v.retx, parseRetx, config.Text), Help: "how often to resend a lost packet"},
		{Key: "retx-min", Arg: "N", Live: true, Value: config.Int(&v.RetxMin, 0, tunnel.MaxRetx), Help: "the lowest limit that auto chooses"},
		{Key: "retx-max", Arg: "N", Live: true, Value: config.Int(&v.RetxMax, 0, tunnel.MaxRetx), Help: "the highest limit that auto chooses"},
		{Key: "rtt-target", Arg: "ADDR", Live: true, Value: config.Addr(&v.RTTTarget), Help: "ping this host to measure the round trip beyond the proxy"},
		{Key: "mtu", Arg: "BYTES", Live: true, Value: config.Number(&v.MTU, parseMTU), Help: "a ceiling for the tunnel's MTU; 0 or auto for none"},
		{Key: "pacing", Live: true, Value: config.Bool(&v.pacing), Help: "pace by measured delay; off leaves it to QUIC's Reno"},
		{Key: "resequence", Live: true, Value: config.Bool(&v.resequence), Help: "put repaired packets back in order"},
		{Key: "fair-queue", Live: true, Value: config.Bool(&v.fairQueue), Help: "give each flow its own queue"},
		{Key: "extensions", Arg: "LIST|none", Value: config.Keywords(&v.Extensions, append(extensions, "none")...),
			Help: "offer only these of " + strings.Join(extensions, ", ")},
		{Key: "interface", Arg: "NAME", Value: config.String(&v.Interface), Help: "the name of the tunnel device"},
		{Key: "tun-offload", Value: config.Bool(&v.tunOffload), Help: "move packets to and from the device in batches"},

		{Key: "userspace", Value: config.Bool(&v.Userspace), Help: "run without root or a device; alone, it offers SOCKS5 on port 1080"},
		{Key: "socks5", Arg: "[HOST:]PORT", Value: config.HostPort(&v.SOCKS5), Help: "offer a SOCKS5 proxy, on loopback unless HOST is given"},
		{Key: "http-proxy", Arg: "[HOST:]PORT", Value: config.HostPort(&v.HTTPProxy), Help: "offer an HTTP proxy, on loopback unless HOST is given"},
		{Key: "forward", Arg: "SPEC", Value: config.List(&v.Forwards, lowerCase, config.Text), Help: "forward a local port: [tcp:|udp:][BIND:]PORT:HOST:PORT"},

		{Key: "transport", Arg: "auto|h3|h2|h1", Value: config.Choice(&v.transport, "auto", "h3", "h2", "h1"), Help: "the HTTP version; auto uses TCP while UDP is blocked"},
		{Key: "https-proxy", Arg: "URL", Value: config.String(&v.HTTPSProxy), Hide: hideUserInfo, Help: "a web proxy for h2 and h1 (default: $HTTPS_PROXY)"},
		{Key: "qlog", Arg: "DIR", Value: config.Path(&v.QlogDir), Help: "write a qlog file there for each QUIC connection"},
		{Key: "sni", Arg: "NAME", Value: config.Scalar(&v.SNI, lowerCase, config.Text), Help: "the name to ask for in TLS and to expect in the certificate"},
		{Key: "header", Arg: "'NAME: VALUE'", Value: config.Repeated(&v.headers, parseHeader, config.Text), Hide: hideHeader, Help: "send this field with each request"},
		{Key: "pin", Arg: "sha256/HASH", Value: config.Scalar(&v.Pin, config.Optional(parsePin), config.Text), Help: "trust the proxy that has this public key"},
		{Key: "username", Arg: "NAME", Value: config.String(&v.Username), Help: "log in with Basic credentials in place of a token"},
	}
}

func lowerCase(s string) (string, error) { return strings.ToLower(s), nil }

func isURL(s string) bool { return strings.Contains(s, "://") }

func parseEndpoint(s string) (string, error) {
	if !isURL(s) {
		return invite.ParseEndpoint(s)
	}
	scheme, rest, _ := strings.Cut(s, "://")
	host, path, _ := strings.Cut(rest, "/")
	if strings.Contains(host, "@") {
		return "", errors.New("the URL holds credentials; give them with --username and --password-file")
	}
	if strings.EqualFold(scheme, "https") && path == "" {
		return invite.ParseEndpoint(host)
	}
	s = strings.ToLower(scheme+"://"+host) + "/" + path
	_, err := wire.ParseTemplate(s)
	return s, err
}

func parsePin(s string) (string, error) {
	pin, err := invite.ParsePin(s)
	return pin.String(), err
}

func parseDNS(s string) (string, error) {
	switch strings.ToLower(s) {
	case off, "none", "false", "no":
		return off, nil
	case "auto":
		return "auto", nil
	}
	addr, err := config.ParseAddr(s)
	return addr.String(), err
}

func parseRetx(s string) (string, error) {
	switch strings.ToLower(s) {
	case retxAuto, "on", "true", "yes":
		return retxAuto, nil
	case off, "false", "no":
		return off, nil
	}
	n, err := config.ParseInt(s, 0, tunnel.MaxRetx)
	if err != nil {
		return "", fmt.Errorf("%q is not auto, off or a number from 0 to %d", s, tunnel.MaxRetx)
	}
	return strconv.Itoa(n), nil
}

func parseMTU(s string) (int, error) {
	if s == "0" || strings.EqualFold(s, "auto") {
		return 0, nil
	}
	return config.ParseInt(s, defaults.MinMTU, 65535)
}

func parseHeader(s string) (string, error) {
	name, value, ok := strings.Cut(s, ":")
	name, value = strings.TrimSpace(name), strings.TrimSpace(value)
	if !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
		return "", errors.New("write a field as 'Name: value', on one line")
	}
	return strings.ToLower(name) + ": " + value, nil
}

func pemValue(p *string) config.Value {
	return config.Scalar(p, config.Optional(func(s string) (string, error) {
		clean, err := config.CleanPEM(s)
		return string(clean), err
	}), config.Text)
}

// resolvers reads the value of the dns key.
func resolvers(words []string) (servers []netip.Addr, none bool, err error) {
	for _, word := range words {
		addr, err := netip.ParseAddr(word)
		switch {
		case err == nil:
			servers = append(servers, addr)
		case len(words) > 1:
			return nil, false, config.Errorf("dns: %s cannot be combined with other values", word)
		default:
			none = word == off
		}
	}
	return servers, none, nil
}
