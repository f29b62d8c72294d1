package wire

import (
	"net/http"
	"net/netip"

	"github.com/dunglas/httpsfv"
)

// Fields that hold a list of prefixes, each a String.
const (
	HeaderAddresses = "Tunnelctl-Addresses" // request: the addresses that the client would like back
	HeaderGrants    = "Tunnelctl-Grants"    // response: the prefixes that the client may advertise
)

// SetPrefixes sets a list of prefixes. An empty list is written as one empty
// String, because an empty structured field cannot be told from an absent one.
func SetPrefixes(h http.Header, name string, prefixes []netip.Prefix) {
	var list httpsfv.List
	for _, p := range prefixes {
		list = append(list, httpsfv.NewItem(p.String()))
	}
	if len(list) == 0 {
		list = append(list, httpsfv.NewItem(""))
	}
	setField(h, name, list)
}

// Prefixes reads a list of prefixes or bare addresses, and skips any other member.
func Prefixes(h http.Header, name string) (prefixes []netip.Prefix, present bool) {
	list, _ := parseField(h, name, httpsfv.UnmarshalList)
	for _, member := range list {
		item, _ := member.(httpsfv.Item)
		s, _ := item.Value.(string)
		if p, err := parsePrefix(s); err == nil {
			prefixes = append(prefixes, p)
		}
	}
	return prefixes, len(list) > 0
}

// HeaderClient is a request field whose value a client keeps across
// reconnections, so that a proxy knows which open tunnel a new one replaces.
const HeaderClient = "Tunnelctl-Client"
