package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"

	connectip "github.com/quic-go/connect-ip-go"
	"golang.org/x/net/dns/dnsmessage"
)

type (
	// DNSConfig names resolvers and the domains they serve; the empty domain is the root.
	DNSConfig = connectip.DNSConfiguration
	// Nameserver is one resolver of a [DNSConfig].
	Nameserver = connectip.DNSNameserver
)

const (
	maxDomainLen = 253
	domainLabel  = `[A-Za-z0-9_]([A-Za-z0-9_-]{0,61}[A-Za-z0-9_])?`
	pref64Len    = 1 + 12
	portDNS      = "\x00\x35"
)

var domainPattern = regexp.MustCompile(`^` + domainLabel + `(\.` + domainLabel + `)*$`)

// CheckDomain accepts only plain host-style names, with no final dot. That is
// narrower than DNS allows, because these names go into resolver configuration.
func CheckDomain(name string) error {
	if len(name) > maxDomainLen {
		return fmt.Errorf("a domain name of %d bytes is over the limit of %d", len(name), maxDomainLen)
	}
	if !domainPattern.MatchString(name) {
		return fmt.Errorf("%+q is not a domain name: labels are 1 to 63 letters, digits, underscores or inner hyphens", name)
	}
	return nil
}

// PlainDNS returns the addresses of ns if it serves unencrypted DNS on port 53.
func PlainDNS(ns Nameserver) []netip.Addr {
	_, encryptedOnly := ns.ServiceParameters[dnsmessage.SVCParamNoDefaultALPN]
	port, hasPort := ns.ServiceParameters[dnsmessage.SVCParamPort]
	if encryptedOnly || hasPort && string(port) != portDNS {
		return nil
	}
	return slices.Concat(ns.IPv4Addresses, ns.IPv6Addresses)
}

// DNSAssign replaces the receiver's DNS configuration (draft-ietf-masque-connect-ip-dns).
type DNSAssign struct{ Configs []DNSConfig }

func (DNSAssign) capsuleType() uint64 { return typeDNSAssign }

func (d DNSAssign) appendValue(dst []byte) []byte {
	for _, config := range d.Configs {
		dst = appendList(dst, config.Nameservers, appendNameserver)
		dst = appendList(dst, config.InternalDomains, appendText)
		dst = appendList(dst, config.SearchDomains, appendText)
	}
	return dst
}

func appendNameserver(dst []byte, ns Nameserver) []byte {
	appendAddr := func(dst []byte, addr netip.Addr) []byte { return append(dst, addr.AsSlice()...) }
	dst = binary.BigEndian.AppendUint16(dst, ns.ServicePriority)
	dst = appendList(dst, ns.IPv4Addresses, appendAddr)
	dst = appendList(dst, ns.IPv6Addresses, appendAddr)
	dst = appendText(dst, ns.AuthenticationDomainName)
	var params []byte
	for _, key := range slices.Sorted(maps.Keys(ns.ServiceParameters)) {
		value := ns.ServiceParameters[key]
		params = binary.BigEndian.AppendUint16(params, uint16(key))
		params = binary.BigEndian.AppendUint16(params, uint16(len(value)))
		params = append(params, value...)
	}
	return appendText(dst, string(params))
}

func appendText(dst []byte, s string) []byte {
	return append(appendVarints(dst, uint64(len(s))), s...)
}

func appendList[T any](dst []byte, items []T, appendItem func([]byte, T) []byte) []byte {
	dst = appendVarints(dst, uint64(len(items)))
	for _, item := range items {
		dst = appendItem(dst, item)
	}
	return dst
}

func parseList[T any](c *cursor, parseItem func(*cursor) T) (items []T) {
	for n := c.count(); n > 0 && c.err == nil; n-- {
		items = append(items, parseItem(c))
	}
	return items
}

func parseDNSAssign(c *cursor) Capsule {
	var configs []DNSConfig
	for c.more() {
		config := DNSConfig{
			Nameservers:     parseList(c, parseNameserver),
			InternalDomains: parseList(c, parseDomain),
			SearchDomains:   parseList(c, parseDomain),
		}
		switch {
		case len(config.Nameservers) == 0:
			c.fail(errors.New("a configuration has no nameserver"))
		case slices.Contains(config.SearchDomains, ""):
			c.fail(errors.New("a search domain is empty"))
		}
		configs = append(configs, config)
	}
	return DNSAssign{configs}
}

func parseDomain(c *cursor) string {
	name := string(c.bytes(c.varint()))
	if name != "" {
		if err := CheckDomain(name); err != nil {
			c.fail(err)
		}
	}
	return name
}

func parseNameserver(c *cursor) Nameserver {
	ns := Nameserver{
		ServicePriority:          uint16(c.uint(2)),
		IPv4Addresses:            parseList(c, func(c *cursor) netip.Addr { return c.addr(4) }),
		IPv6Addresses:            parseList(c, func(c *cursor) netip.Addr { return c.addr(6) }),
		AuthenticationDomainName: parseDomain(c),
		ServiceParameters:        parseServiceParameters(c),
	}
	has := func(key dnsmessage.SVCParamKey) bool {
		_, ok := ns.ServiceParameters[key]
		return ok
	}
	switch {
	case ns.ServicePriority == 0:
		c.fail(errors.New("a nameserver has priority 0"))
	case has(dnsmessage.SVCParamIPv4Hint) || has(dnsmessage.SVCParamIPv6Hint):
		c.fail(errors.New("a nameserver has an address hint"))
	case ns.AuthenticationDomainName == "" && (has(dnsmessage.SVCParamALPN) || has(dnsmessage.SVCParamNoDefaultALPN)):
		c.fail(errors.New("an encrypted nameserver has no authentication name"))
	case len(ns.IPv4Addresses)+len(ns.IPv6Addresses) == 0 && !has(dnsmessage.SVCParamNoDefaultALPN):
		c.fail(errors.New("an unencrypted nameserver has no address"))
	case slices.ContainsFunc(ns.IPv6Addresses, netip.Addr.Is4In6):
		c.fail(errors.New("a nameserver has an IPv4-mapped address"))
	}
	return ns
}

// parseServiceParameters reads SvcParams (RFC 9460 §2.2).
func parseServiceParameters(outer *cursor) map[dnsmessage.SVCParamKey][]byte {
	c := cursor{rest: slices.Clone(outer.bytes(outer.varint()))}
	if !c.more() {
		return nil
	}
	params := map[dnsmessage.SVCParamKey][]byte{}
	for lowest := uint64(0); c.more(); {
		key, value := c.uint(2), c.bytes(c.uint(2))
		if key < lowest {
			c.fail(errors.New("service parameter keys do not ascend"))
		}
		params[dnsmessage.SVCParamKey(key)], lowest = value, key+1
	}
	if c.err != nil {
		outer.fail(c.err)
	}
	return params
}

// PREF64 replaces the receiver's NAT64 prefixes (draft-ietf-masque-connect-ip-dns).
type PREF64 struct{ Prefixes []netip.Prefix }

func (PREF64) capsuleType() uint64 { return typePREF64 }

func (p PREF64) appendValue(dst []byte) []byte {
	for _, prefix := range p.Prefixes {
		addr := prefix.Addr().As16()
		dst = append(append(dst, byte(prefix.Bits())), addr[:pref64Len-1]...)
	}
	return dst
}

func parsePREF64(c *cursor) Capsule {
	var prefixes []netip.Prefix
	for c.more() {
		var addr [16]byte
		bits := int(c.uint(1))
		copy(addr[:], c.bytes(pref64Len-1))
		prefix := netip.PrefixFrom(netip.AddrFrom16(addr), bits)
		switch {
		case !slices.Contains([]int{32, 40, 48, 56, 64, 96}, bits):
			c.fail(fmt.Errorf("prefix length %d is not 32, 40, 48, 56, 64 or 96", bits))
		case prefix.Addr().Is4In6():
			c.fail(errors.New("a prefix is not IPv6"))
		}
		prefixes = append(prefixes, prefix.Masked())
	}
	return PREF64{prefixes}
}
