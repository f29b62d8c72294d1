package client

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/tunnelctl/tunnelctl/internal/defaults"
	"github.com/tunnelctl/tunnelctl/internal/tunnel"
)

// Settings is the part of a Config that can change while the tunnel runs. The
// zero value is the default.
type Settings struct {
	// Include, if not empty, is what goes through the tunnel, in place of all
	// that the proxy advertises.
	Include []netip.Prefix
	// Exclude stays outside the tunnel.
	Exclude []netip.Prefix
	// AllowLAN keeps the host's own networks outside the tunnel.
	AllowLAN bool
	// KillSwitch blocks traffic that would go round the tunnel, even after a crash.
	KillSwitch bool

	// DNS, if not empty, replaces the proxy's resolvers.
	DNS []netip.Addr
	// NoDNS leaves the host's resolver settings alone.
	NoDNS bool

	// RetxMin and RetxMax bound how often a lost datagram is resent; equal values
	// fix it. A RetxMax of 0 means 16, or RetxMin if that is more. The most is 64.
	RetxMin, RetxMax int
	// NoRetx never resends, whatever RetxMin and RetxMax say.
	NoRetx bool
	// RTTTarget, if valid, is pinged to measure the round trip beyond the proxy.
	RTTTarget netip.Addr
	// MTU, if not 0, is a ceiling for the tunnel's MTU, of at least 576.
	MTU int

	// NoPacing leaves congestion control to QUIC's Reno.
	NoPacing bool
	// NoResequence delivers packets as they arrive.
	NoResequence bool
	// NoFairQueue uses one tail-drop queue in place of FQ-CoDel.
	NoFairQueue bool
}

// checked returns s with its defaults filled in, sharing no memory with it.
func (s Settings) checked(userspace bool) (_ Settings, err error) {
	s.RetxMax = cmp.Or(s.RetxMax, max(defaults.RetxMax, s.RetxMin))
	s.RTTTarget = s.RTTTarget.Unmap()
	switch {
	case s.RetxMin < 0 || s.RetxMax < 0 || s.RetxMax > tunnel.MaxRetx:
		return s, failure(ErrConfig, "the retransmission limit must be from 0 to %d", tunnel.MaxRetx)
	case s.RetxMin > s.RetxMax:
		return s, failure(ErrConfig, "--retx-min %d is above --retx-max %d; change one of them", s.RetxMin, s.RetxMax)
	case s.MTU != 0 && s.MTU < defaults.MinMTU:
		return s, failure(ErrConfig, "an MTU of %d is too small; give at least %d, or 0 for no ceiling", s.MTU, defaults.MinMTU)
	case s.RTTTarget.IsValid() && !s.RTTTarget.IsGlobalUnicast():
		return s, failure(ErrConfig, "%v cannot be reached through a tunnel; give --rtt-target a host beyond the proxy", s.RTTTarget)
	case s.KillSwitch && userspace:
		return s, failure(ErrConfig, "a userspace tunnel leaves the host alone, so it has no kill switch; leave out --kill-switch or --userspace")
	case s.NoDNS && len(s.DNS) > 0:
		return s, failure(ErrConfig, "resolvers are given although DNS is off; keep one of the two")
	case len(s.DNS) > maxResolvers:
		return s, failure(ErrConfig, "%d resolvers are too many; keep at most %d", len(s.DNS), maxResolvers)
	}
	s.DNS = slices.Clone(s.DNS)
	for i, server := range s.DNS {
		if s.DNS[i] = server.Unmap(); !server.IsValid() || s.DNS[i].IsUnspecified() || server.IsMulticast() {
			return s, failure(ErrConfig, "%v is not the address of a resolver", server)
		}
	}
	if s.Include, err = checkedPrefixes("--include", s.Include, maxRoutes); err != nil {
		return s, err
	}
	s.Exclude, err = checkedPrefixes("--exclude", s.Exclude, maxRoutes)
	return s, err
}

func checkedPrefixes(name string, prefixes []netip.Prefix, limit int) ([]netip.Prefix, error) {
	if len(prefixes) > limit {
		return nil, failure(ErrConfig, "%s has %d prefixes; keep at most %d", name, len(prefixes), limit)
	}
	var checked []netip.Prefix
	for _, p := range prefixes {
		if !p.IsValid() || p.Addr().Is4In6() {
			return nil, failure(ErrConfig, "%s: %v is not a prefix such as 10.0.0.0/8 or 2001:db8::/32", name, p)
		}
		checked = append(checked, p.Masked())
	}
	return checked, nil
}
