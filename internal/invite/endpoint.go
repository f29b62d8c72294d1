package invite

import (
	"net"
	"regexp"
	"strconv"
	"strings"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

var (
	hostName = regexp.MustCompile(`^[a-z0-9_]([a-z0-9_-]{0,62})(\.[a-z0-9_][a-z0-9_-]{0,62})*\.?$`)
	// numeric is a lone port or a mistyped address, and never a name (RFC 1123, section 2.1).
	numeric = regexp.MustCompile(`^[0-9.]+$`)
)

// ParseEndpoint reads HOST or HOST:PORT, and returns HOST:PORT. The default port is 443.
func ParseEndpoint(s string) (string, error) {
	host, port, err := net.SplitHostPort(s)
	if err != nil {
		host, port = s, "443"
	}
	host = strings.ToLower(host)
	addr, addrErr := config.ParseAddr(host)
	if addrErr == nil {
		host = addr.String()
	}
	number, err := config.ParseInt(port, 1, 65535)
	if err != nil || addr.IsUnspecified() || addrErr != nil && (len(host) > 253 || !hostName.MatchString(host) || numeric.MatchString(host)) {
		return "", config.Errorf("%q is not an endpoint such as vpn.example.net:443 or [2001:db8::1]:443", s)
	}
	return net.JoinHostPort(host, strconv.Itoa(number)), nil
}

// Template returns the default URI template (RFC 9484, section 3) of a proxy at endpoint.
func Template(endpoint string) string {
	return "https://" + endpoint + wire.DefaultPath
}
