package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/tunnelctl/tunnelctl/internal/defaults"
	"github.com/tunnelctl/tunnelctl/internal/lease"
	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

const (
	maxRoutes = 4096
	maxListed = 16 // resolvers, domains of each kind, NAT64 prefixes
)

var defaultPools = []netip.Prefix{netip.MustParsePrefix("100.96.0.0/16"), netip.MustParsePrefix("fd6b:9c1e:47d2::/64")}

func (c *Config) check() error {
	switch {
	case c.StateDir == "" && len(c.Users) == 0:
		return errors.New("nobody could connect: set StateDir or Users")
	case (c.CertFile == "") != (c.KeyFile == ""):
		return errors.New("a certificate and its key go together: give both, or neither")
	case c.Device != nil && c.Userspace:
		return errors.New("set Device or Userspace, not both")
	case c.Certificate != nil && len(c.Certificate.Certificate) == 0:
		return errors.New("the certificate is empty")
	}
	if err := lease.CheckPrefixes(c.Pools); err != nil {
		return err
	}
	return c.Settings.check()
}

func (s *Settings) check() error {
	switch {
	case len(s.Routes) > maxRoutes:
		return fmt.Errorf("there are %d routes, and the limit is %d", len(s.Routes), maxRoutes)
	case max(len(s.DNS), len(s.DNSDomains), len(s.SearchDomains), len(s.PREF64)) > maxListed:
		return fmt.Errorf("there can be at most %d each of resolvers, DNS domains, search domains and NAT64 prefixes", maxListed)
	case len(s.DNS) == 0 && len(s.DNSDomains) > 0:
		return errors.New("DNS domains need a resolver that serves them; name one")
	case min(s.MaxTunnels, s.MaxTunnelsPerUser, s.HandshakeRate) < 0 || s.Drain < 0:
		return errors.New("a limit cannot be negative")
	case s.RetxMax > tunnel.MaxRetx:
		return fmt.Errorf("the retransmission limit can be at most %d", tunnel.MaxRetx)
	case s.MTU != 0 && s.MTU < defaults.MinMTU:
		return fmt.Errorf("an MTU of %d is under the least, %d", s.MTU, defaults.MinMTU)
	}
	for _, route := range s.Routes {
		if !route.IsValid() || route != route.Masked() || route.Addr().Is4In6() {
			return fmt.Errorf("route %s is not a network prefix", route)
		}
	}
	for _, addr := range s.DNS {
		if !addr.IsValid() || addr.IsUnspecified() || addr.IsMulticast() || addr.Is4In6() || addr.Zone() != "" {
			return fmt.Errorf("%s cannot be a resolver's address", addr)
		}
	}
	for _, prefix := range s.PREF64 {
		if !prefix.Addr().Is6() || prefix != prefix.Masked() || wire.Validate(wire.PREF64{Prefixes: []netip.Prefix{prefix}}) != nil {
			return fmt.Errorf("%s is not a NAT64 prefix: an IPv6 /32, /40, /48, /56, /64 or /96", prefix)
		}
	}
	for _, domain := range domains(slices.Concat(s.DNSDomains, s.SearchDomains)) {
		if err := wire.CheckDomain(domain); err != nil {
			return err
		}
	}
	for _, name := range s.Extensions {
		if name != "none" && tunnel.ExtensionsNamed([]string{name}) == 0 {
			return fmt.Errorf("there is no extension %q", name)
		}
		if name == "none" && len(s.Extensions) > 1 {
			return errors.New("extensions: give names or none, not both")
		}
	}
	return nil
}

// domains returns names as DNS_ASSIGN spells them.
func domains(names []string) (plain []string) {
	for _, name := range names {
		plain = append(plain, strings.ToLower(strings.TrimSuffix(name, ".")))
	}
	return plain
}

// withDefaults fills in s, and parts it from the caller's slices.
func (s Settings) withDefaults() Settings {
	s.Routes, s.DNS, s.PREF64 = slices.Clone(s.Routes), slices.Clone(s.DNS), slices.Clone(s.PREF64)
	s.DNSDomains, s.SearchDomains = domains(s.DNSDomains), domains(s.SearchDomains)
	s.Extensions = slices.Clone(s.Extensions)
	s.MaxTunnels = cmp.Or(s.MaxTunnels, defaults.MaxTunnels)
	s.MaxTunnelsPerUser = cmp.Or(s.MaxTunnelsPerUser, defaults.MaxTunnelsPerUser)
	s.HandshakeRate = cmp.Or(s.HandshakeRate, defaults.HandshakeRate)
	s.RetxMax = max(cmp.Or(s.RetxMax, defaults.RetxMax), 0)
	if s.NoDNS {
		s.DNS = nil
	}
	return s
}

func (s *Settings) extensions() tunnel.Extensions {
	if len(s.Extensions) == 0 {
		return tunnel.AllExtensions
	}
	return tunnel.ExtensionsNamed(s.Extensions)
}

func (s *Settings) forTunnel() tunnel.Settings {
	return tunnel.Settings{RetxMax: s.RetxMax, MTU: s.MTU, NoPacing: s.NoPacing, NoResequence: s.NoResequence, NoFairQueue: s.NoFairQueue}
}
