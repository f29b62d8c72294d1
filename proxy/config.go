package proxy

import (
	"crypto/tls"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"github.com/tunnelctl/tunnelctl/tun"
)

// Config describes a proxy. It needs a StateDir or Users; the zero value of
// every other field is a sound default.
type Config struct {
	Settings

	// Listen is the address for both UDP and TCP. Empty means ":443".
	Listen string
	// PacketConn (HTTP/3) and Listener (HTTP/2 and HTTP/1.1, beneath TLS) stand
	// in for sockets. If either is set, Listen is not used. The proxy closes them.
	PacketConn net.PacketConn
	Listener   net.Listener

	// Device, if not nil, gets the clients' packets in place of a kernel device,
	// and the host is left alone. The proxy closes it.
	Device tun.Device
	// Userspace forwards through ordinary sockets, which takes no privilege.
	Userspace bool
	// NoNAT keeps the clients' addresses on packets that the kernel forwards.
	NoNAT bool
	// NoTUNOffload selects the kernel device's plain driver.
	NoTUNOffload bool
	// Pools hold the clients' addresses; a client gets one of each family. The
	// first address of each pool is the proxy's. Empty means 100.96.0.0/16 and
	// fd6b:9c1e:47d2::/64.
	Pools []netip.Prefix

	// StateDir holds the key, the users that `tunnelctl invite` makes, and the
	// leases. It may be read-only once it has a key. Empty means that nothing is kept.
	StateDir string
	// Users are admitted besides those in StateDir.
	Users []User

	// Certificate, or else CertFile and KeyFile, replace the key that the proxy
	// would make for itself. The files are read again when they change.
	Certificate       *tls.Certificate
	CertFile, KeyFile string
	// ClientCAFile, if set, makes clients show a certificate that it vouches
	// for, as well as their token.
	ClientCAFile string

	// Resolver looks up the host names that requests are scoped to. Nil means the system's.
	Resolver *net.Resolver
	// QlogDir, if not empty, gets a qlog file for each QUIC connection.
	QlogDir string
	// Logger may be nil, for no log.
	Logger *slog.Logger
}

// Settings is the part of a Config that Reload can change.
type Settings struct {
	// Routes are the destinations offered to clients. Empty means everything.
	// Private, loopback, link-local and multicast ranges are refused unless a
	// route lies within them, and the host's own addresses unless a route is
	// just that address.
	Routes []netip.Prefix
	// DNS are the resolvers offered to clients, who may reach their port 53. If
	// there are none and Routes covers everything, the proxy offers itself, and
	// passes queries on to its host's resolver; with a Device it does not.
	DNS []netip.Addr
	// NoDNS offers no resolver at all.
	NoDNS bool
	// DNSDomains are the domains that those resolvers serve. Empty means all.
	DNSDomains    []string
	SearchDomains []string
	// PREF64 are the NAT64 prefixes of the proxy's network.
	PREF64 []netip.Prefix
	// ClientToClient lets clients reach each other and each other's sites.
	ClientToClient bool

	// MaxTunnels and MaxTunnelsPerUser are 4096 and 64 if zero.
	MaxTunnels, MaxTunnelsPerUser int
	// HandshakeRate is how many connections one source may open in a second, in
	// bursts of ten times as many. Zero means 200.
	HandshakeRate int
	// Drain is how long a proxy that stops lets busy tunnels run on.
	Drain time.Duration

	// Extensions are those allowed on new tunnels, of "ping", "timestamp",
	// "retrans", "feedback" and "transport-info". Empty means all of them, and
	// "none" none.
	Extensions []string
	// RetxMax caps the retransmission limit that clients set. Zero means 16, and
	// a negative number that the proxy never resends.
	RetxMax int
	// MTU, if not zero, is a ceiling on the size of packets sent to clients.
	MTU int

	NoPacing     bool // leave congestion control to QUIC's Reno
	NoResequence bool // deliver packets as they arrive
	NoFairQueue  bool // one tail-drop queue for each tunnel, in place of FQ-CoDel
}

// User is someone who may open tunnels.
type User struct {
	Name string
	// Token is the bearer token. It should be long and random.
	Token string
	// Expires, if not zero, is when the token and its tunnels end.
	Expires time.Time
	// Grants are the prefixes that the user may advertise, to join a site.
	Grants []netip.Prefix
}
