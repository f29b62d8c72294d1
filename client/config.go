package client

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/netip"

	"github.com/tunnelctl/tunnelctl/internal/invite"
	"github.com/tunnelctl/tunnelctl/tun"
)

// Transport is an HTTP version to carry the tunnel.
type Transport string

// The transports. The zero Transport means Auto.
const (
	Auto Transport = "auto" // HTTP/3, or TCP for as long as UDP is blocked
	H3   Transport = "h3"
	H2   Transport = "h2" // or HTTP/1.1, if the server has no Extended CONNECT
	H1   Transport = "h1"
)

// Config describes a tunnel. Only Endpoints is required. Secrets are given as
// contents: the client reads no file.
type Config struct {
	// Endpoints lists up to 16 ways to the proxy, each HOST:PORT or an https URI
	// template (RFC 9484, section 3). The one that answers first is used.
	Endpoints []string
	// Target and IPProto limit the tunnel to a host name, address or prefix, and
	// to an IP protocol number (RFC 9484, section 4.6). Empty means any.
	Target, IPProto string
	// Transport chooses the HTTP version.
	Transport Transport
	// HTTPSProxy is the URL of a web proxy for the TCP transports. If it is
	// empty, HTTPS_PROXY and NO_PROXY in the environment decide.
	HTTPSProxy string

	// CA holds PEM certificates to trust in place of the system's.
	CA []byte
	// Pin is the SHA-256 of the proxy's public key, as "sha256/BASE64" or in
	// hexadecimal. Alone, it replaces the check of the certificate; with CA, both
	// must pass.
	Pin string
	// SNI is the name to send in the TLS handshake and to expect in the
	// certificate, in place of the endpoint's host.
	SNI string

	// Token is a bearer token.
	Token string
	// Username and Password are Basic credentials, in place of a token.
	Username, Password string
	// Cert and Key are a PEM client certificate and its key.
	Cert, Key []byte
	// Header holds further fields for each request.
	Header http.Header

	// Advertise lists the networks behind this host that the proxy may send to.
	Advertise []netip.Prefix
	// Extensions lists those to offer, of ping, timestamp, retrans, feedback and
	// transport-info. Empty means all of them, and "none" none.
	Extensions []string
	// Settings is what Client.Set can change later.
	Settings

	// Interface names the kernel device. If it is empty, the system picks a name.
	Interface string
	// NoTUNOffload makes the kernel device move one packet per system call.
	NoTUNOffload bool
	// StateDir is where changes to the host are recorded, so that they can be
	// undone after a crash. Empty means the system's directory.
	StateDir string

	// Userspace runs a network stack in this process, in place of a kernel device.
	// It needs no privilege and leaves the host alone. Use Client.DialContext,
	// SOCKS5, HTTPProxy or Forwards to reach it.
	Userspace bool
	// SOCKS5 and HTTPProxy are addresses to listen on: PORT or :PORT for
	// loopback, or HOST:PORT.
	SOCKS5, HTTPProxy string
	// Forwards lists port forwards, each [tcp:|udp:][BIND:]PORT:HOST:PORT.
	Forwards []string

	// QlogDir, if not empty, gets a qlog file for each QUIC connection.
	QlogDir string
	// Logger gets the client's log. Nil discards it.
	Logger *slog.Logger

	// Device, if not nil, stands in for the kernel device. The client then leaves
	// the host alone, and closes Device when it is closed itself.
	Device tun.Device
	// ListenPacket, if not nil, stands in for a UDP socket that can reach remote.
	// If it is set and DialTCP is not, TCP is not used.
	ListenPacket func(ctx context.Context, remote netip.AddrPort) (net.PacketConn, error)
	// DialTCP, if not nil, stands in for TCP sockets.
	DialTCP func(ctx context.Context, network, address string) (net.Conn, error)
	// LookupHost, if not nil, stands in for the resolver that finds the proxy.
	// network is "ip4" or "ip6".
	LookupHost func(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// FromInvite returns the Config for the line that "tunnelctl invite add" prints.
func FromInvite(text string) (Config, error) {
	inv, err := invite.Parse(text)
	if err != nil {
		return Config{}, failure(ErrConfig, "%w", err)
	}
	cfg := Config{Endpoints: inv.Endpoints, Token: inv.Token}
	if inv.Pin != (invite.Pin{}) {
		cfg.Pin = inv.Pin.String()
	}
	return cfg, nil
}
