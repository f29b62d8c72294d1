package wire

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

const wildcard = "*"

// Scope is what a request limits its tunnel to (RFC 9484 §4.6). The zero Scope has no limit.
type Scope struct {
	Prefix      netip.Prefix // valid if the target is an address or prefix
	Host        string       // set if the target is a name
	Protocol    uint8
	HasProtocol bool
}

// ParseScope checks the percent-decoded values of the two variables. An empty one is the wildcard.
func ParseScope(target, ipproto string) (s Scope, err error) {
	if ipproto != "" && ipproto != wildcard {
		protocol, err := strconv.ParseUint(ipproto, 10, 8)
		if err != nil || len(ipproto) > 3 {
			return Scope{}, malformed("ipproto", fmt.Errorf("%+q is not * or a number from 0 to 255", printable(ipproto)))
		}
		s.Protocol, s.HasProtocol = uint8(protocol), true
	}
	switch {
	case target == "" || target == wildcard:
	// No top-level domain is all digits, so "10.1.2" is a bad address, not a name.
	case strings.ContainsAny(target, ":/") || strings.Trim(target, "0123456789.") == "":
		s.Prefix, err = parsePrefix(target)
	default:
		s.Host = strings.TrimSuffix(target, ".")
		err = CheckDomain(s.Host)
	}
	if err != nil {
		return Scope{}, malformed("target", err)
	}
	return s, nil
}

// parsePrefix reads a prefix with no host bits, or a bare address.
func parsePrefix(target string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(target); err == nil {
		if addr.Zone() != "" {
			return netip.Prefix{}, errors.New("an address cannot have a zone")
		}
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(target)
	if err != nil {
		return netip.Prefix{}, fmt.Errorf("%+q is not an address or prefix", printable(target))
	}
	if prefix != prefix.Masked() {
		return netip.Prefix{}, fmt.Errorf("%v has bits set past its prefix length", prefix)
	}
	return prefix, nil
}

// Target returns the value of the target variable.
func (s Scope) Target() string {
	switch {
	case s.Prefix.IsSingleIP():
		return s.Prefix.Addr().String()
	case s.Prefix.IsValid():
		return s.Prefix.String()
	}
	return cmp.Or(s.Host, wildcard)
}

// IPProto returns the value of the ipproto variable.
func (s Scope) IPProto() string {
	if !s.HasProtocol {
		return wildcard
	}
	return strconv.Itoa(int(s.Protocol))
}
