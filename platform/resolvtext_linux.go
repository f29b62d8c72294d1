package platform

import (
	"net/netip"
	"os"
	"slices"
	"strings"
)

const resolvConfPath = "/etc/resolv.conf"

// resolvValues returns the words that follow any of the keywords in a resolv.conf.
func resolvValues(text string, keywords ...string) []string {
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

func nameservers(text string) []netip.Addr {
	var servers []netip.Addr
	for _, word := range resolvValues(text, "nameserver") {
		if addr, err := netip.ParseAddr(word); err == nil && !slices.Contains(servers, addr) {
			servers = append(servers, addr)
		}
	}
	return servers
}

// readText returns a file's content, or "" if it cannot be read.
func readText(path string) string {
	data, _ := os.ReadFile(path)
	return string(data)
}
