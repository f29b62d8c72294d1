// Package resolvconf reads the format of resolv.conf(5).
package resolvconf

import (
	"net/netip"
	"os"
	"slices"
	"strings"
)

// Path is the host's own file.
const Path = "/etc/resolv.conf"

// Values returns the words that follow any of the keywords.
func Values(text string, keywords ...string) []string {
	var values []string
	for line := range strings.Lines(text) {
		if i := strings.IndexAny(line, "#;"); i >= 0 {
			line = line[:i]
		}
		if words := strings.Fields(line); len(words) > 0 && slices.Contains(keywords, words[0]) {
			values = append(values, words[1:]...)
		}
	}
	return values
}

// Nameservers returns the addresses of the name servers, each once.
func Nameservers(text string) []netip.Addr {
	var servers []netip.Addr
	for _, word := range Values(text, "nameserver") {
		if addr, err := netip.ParseAddr(word); err == nil && !slices.Contains(servers, addr.Unmap()) {
			servers = append(servers, addr.Unmap())
		}
	}
	return servers
}

// HostNameservers returns those of the host's own file.
func HostNameservers() []netip.Addr {
	text, _ := os.ReadFile(Path) // without the file there are none
	return Nameservers(string(text))
}
