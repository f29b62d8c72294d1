package platform

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"

	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// minMTU6 is the least that IPv6 runs on (RFC 8200 §5).
const minMTU6 = 1280

var interfacePattern = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,14}$`)

// checked returns a copy of s that is safe to put in files and commands.
func (s ClientState) checked() (ClientState, error) {
	err := checkDevice(s.Interface, s.MTU)
	for _, list := range []*[]netip.Prefix{&s.Routes, &s.Blocked, &s.Exclude, &s.Forward} {
		if err == nil {
			*list, err = checkedPrefixes(*list)
		}
	}
	if err != nil {
		return s, err
	}
	for _, addr := range slices.Concat(s.Addresses, s.DNS.Servers) {
		// A zone is free text.
		if !addr.IsValid() || addr.Zone() != "" || addr.Is4In6() {
			return s, fmt.Errorf("%+q is not a plain IP address", addr)
		}
	}
	for _, name := range slices.Concat(s.DNS.Domains, s.DNS.Search) {
		if err := wire.CheckDomain(name); err != nil {
			return s, err
		}
	}
	s.Addresses = slices.Clone(s.Addresses)
	s.DNS = DNS{slices.Clone(s.DNS.Servers), slices.Clone(s.DNS.Domains), slices.Clone(s.DNS.Search)}
	return s, nil
}

func (s ProxyState) checked() (ProxyState, error) {
	if s.Interface == "" {
		return s, fmt.Errorf("the proxy has no interface")
	}
	if err := checkDevice(s.Interface, s.MTU); err != nil {
		return s, err
	}
	_, err := checkedPrefixes(s.Addresses)
	if err == nil {
		s.Addresses = slices.Clone(s.Addresses)
		s.Routes, err = checkedPrefixes(s.Routes)
	}
	return s, err
}

func checkDevice(name string, mtu int) error {
	if name != "" && !interfacePattern.MatchString(name) {
		return fmt.Errorf("%+q is not an interface name: use up to 15 letters, digits, dots, hyphens or underscores", name)
	}
	if mtu != 0 && (mtu < 68 || mtu > 65535) {
		return fmt.Errorf("MTU %d is not between 68 and 65535", mtu)
	}
	return nil
}

func checkedPrefixes(list []netip.Prefix) ([]netip.Prefix, error) {
	masked := make([]netip.Prefix, len(list))
	for i, p := range list {
		if !p.IsValid() || p.Addr().Is4In6() {
			return nil, fmt.Errorf("%s is not an IPv4 or IPv6 prefix", p)
		}
		masked[i] = p.Masked()
	}
	return masked, nil
}

func (d DNS) equal(o DNS) bool {
	return slices.Equal(d.Servers, o.Servers) && slices.Equal(d.Domains, o.Domains) && slices.Equal(d.Search, o.Search)
}

// takesAll reports whether every name goes to the tunnel's servers.
func (d DNS) takesAll() bool { return len(d.Servers) > 0 && len(d.Domains) == 0 }
