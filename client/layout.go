package client

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wire"
	"github.com/tunnelctl/tunnelctl/platform"
)

// minIPv6MTU is what IPv6 needs of every link (RFC 8200, section 5).
const minIPv6MTU = 1280

var (
	everything4 = netip.MustParsePrefix("0.0.0.0/0")
	everything6 = netip.MustParsePrefix("::/0")
	global6     = netip.MustParsePrefix("2000::/3")
)

// facts are all that decides how the host is set up.
type facts struct {
	grant    grant
	settings Settings
	path     tunnel.Path
	// offered are the networks behind this host, and sites those that the proxy takes.
	offered, sites []netip.Prefix
	// connected is false until a proxy has given a tunnel.
	connected bool
	userspace bool
}

// A layout is the local policy applied to a grant. It never changes once made.
type layout struct {
	platform.ClientState
	assigned []netip.Prefix // of which Addresses are made
	pref64   []netip.Prefix
	// loopback means that loopback addresses lie beyond the proxy: a stack in
	// this process has none of its own.
	loopback bool
	warnings []string
}

func layOut(f facts) layout {
	s := f.settings
	l := layout{pref64: f.grant.pref64, loopback: f.userspace, ClientState: platform.ClientState{
		MTU: f.path.MTU, Routes: f.grant.prefixes, Exclude: s.Exclude, AllowLAN: s.AllowLAN && !f.userspace,
		Forward: f.sites, KillSwitch: s.KillSwitch,
	}}
	if len(s.Include) > 0 {
		l.Routes = s.Include
	}
	if !f.connected {
		if s.KillSwitch && len(s.Include) == 0 {
			l.Blocked = []netip.Prefix{everything4, everything6} // the proxy may yet ask for any of it
		}
		return l
	}
	l.chooseAddresses(f)
	l.chooseDNS(f)
	l.routeResolvers(f)
	l.blockMissingFamily()
	l.warnOfGaps(f)
	return l
}

func (l *layout) warn(format string, args ...any) {
	l.warnings = append(l.warnings, fmt.Sprintf(format, args...))
}

func (l *layout) chooseAddresses(f facts) {
	noIPv6 := f.path.NoIPv6 || f.path.MTU != 0 && f.path.MTU < minIPv6MTU
	for _, p := range f.grant.addresses {
		if p.Addr().Is4() || !noIPv6 {
			l.assigned, l.Addresses = append(l.assigned, p), append(l.Addresses, hostAddress(p))
		}
	}
	switch {
	case len(l.assigned) == len(f.grant.addresses):
	case f.path.NoIPv6:
		l.warn("IPv6 is blocked: the path to the proxy cannot carry its %d-byte packets", minIPv6MTU)
	default:
		l.warn("IPv6 is blocked: it needs an MTU of %d, and the tunnel's is %d", minIPv6MTU, f.path.MTU)
	}
}

// source returns the device's address for packets to a, if it has one.
func (l *layout) source(a netip.Addr) netip.Addr {
	if i := slices.IndexFunc(l.assigned, inFamilyOf(a)); i >= 0 && a.IsValid() {
		return l.Addresses[i]
	}
	return netip.Addr{}
}

// reaches reports whether the proxy would carry a packet to a.
func (l *layout) reaches(g grant, a netip.Addr) bool {
	return (isUsable(a) || l.loopback && a.IsLoopback()) && l.source(a).IsValid() && (g.said&saidRoutes == 0 || covers(g.prefixes, a))
}

func covers(prefixes []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}

// chooseDNS folds the proxy's configurations into the one that a host can take:
// the first for all names, or else the first, with the domains of any other
// that has the same resolvers.
func (l *layout) chooseDNS(f facts) {
	if f.settings.NoDNS {
		return
	}
	var usable []platform.DNS
	var search []string
	for _, config := range f.grant.dns {
		search = append(search, config.SearchDomains...)
		dns := platform.DNS{Servers: l.resolvers(f.grant, config)}
		if !slices.Contains(config.InternalDomains, "") {
			dns.Domains = config.InternalDomains
		}
		if len(dns.Servers) > 0 {
			usable = append(usable, dns)
		}
	}
	switch {
	case len(f.settings.DNS) > 0:
		l.DNS.Servers = f.settings.DNS
	case len(usable) > 0:
		chosen := usable[max(0, slices.IndexFunc(usable, func(d platform.DNS) bool { return len(d.Domains) == 0 }))]
		var served, unserved []string
		for _, other := range usable {
			if slices.Equal(other.Servers, chosen.Servers) {
				served = append(served, other.Domains...)
			} else {
				unserved = append(unserved, other.Domains...)
			}
		}
		l.DNS.Servers = chosen.Servers
		if len(chosen.Domains) > 0 {
			l.DNS.Domains = distinctNames(served, maxDomains)
		}
		if len(unserved) > 0 {
			l.warn("the proxy's separate resolvers for %s are not used: a tunnel has one set", some(unserved))
		}
	case len(f.grant.dns) > 0:
		l.warn("the proxy's resolvers are not used: none offers plain DNS at an address that the tunnel reaches; choose one with --dns")
		return
	default:
		return
	}
	l.DNS.Search = distinctNames(search, maxSearch)
}

// resolvers leaves out those beyond the tunnel, whose queries would travel in the clear.
func (l *layout) resolvers(g grant, config wire.DNSConfig) (servers []netip.Addr) {
	byPriority := func(a, b wire.Nameserver) int { return cmp.Compare(a.ServicePriority, b.ServicePriority) }
	for _, ns := range firstOf(slices.SortedStableFunc(slices.Values(config.Nameservers), byPriority), maxResolvers) {
		for _, a := range firstOf(wire.PlainDNS(ns), 2*maxResolvers) {
			if !slices.Contains(servers, a) && l.reaches(g, a) {
				servers = append(servers, a)
			}
		}
	}
	return firstOf(servers, maxResolvers)
}

func distinctNames(names []string, limit int) (distinct []string) {
	for _, name := range names {
		if name = strings.ToLower(name); len(distinct) < limit && !slices.Contains(distinct, name) {
			distinct = append(distinct, name)
		}
	}
	return distinct
}

// routeResolvers keeps the resolvers inside a tunnel that Include or AllowLAN has narrowed.
func (l *layout) routeResolvers(f facts) {
	for _, a := range l.DNS.Servers {
		proxys := len(f.settings.DNS) == 0
		// Without an advertisement, only the proxy's own word puts a resolver behind it.
		behind := (proxys || f.grant.said&saidRoutes != 0) && l.reaches(f.grant, a)
		shadowed := proxys && l.AllowLAN && a.IsPrivate() && !slices.Contains(l.Routes, single(a))
		if behind && (shadowed || !covers(l.Routes, a)) {
			l.Routes = append(slices.Clip(l.Routes), single(a))
		}
	}
}

// blockMissingFamily keeps one family from going round a tunnel that takes all of the other.
func (l *layout) blockMissingFamily() {
	full4, full6 := isFull(l.Routes)
	switch {
	case full4 && !full6:
		l.Blocked = []netip.Prefix{everything6}
	case full6 && !full4:
		l.Blocked = []netip.Prefix{everything4}
	}
}

// isFull reports, for each family, whether the routes are meant to take the
// whole internet. Such routes often leave out private or other ranges, so
// holding more than half of it is enough.
func isFull(prefixes []netip.Prefix) (full4, full6 bool) {
	var share4, share6 float64
	for _, r := range wire.IntersectRoutes(wire.Routes(prefixes, 0), []netip.Prefix{everything4, global6}) {
		size := float64(topBits(r.EndIP)-topBits(r.StartIP)) + 1
		if r.StartIP.Is4() {
			share4 += size / (1 << 32)
		} else if topBits(r.EndIP) != topBits(r.StartIP) {
			share6 += size / (1 << (32 - 3))
		}
	}
	return share4 > 0.5, share6 > 0.5
}

func topBits(a netip.Addr) uint32 { return binary.BigEndian.Uint32(a.AsSlice()) }

func (l *layout) warnOfGaps(f facts) {
	if f.grant.said&saidRoutes != 0 {
		advertised := table(f.grant.prefixes)
		beyond := slices.DeleteFunc(slices.Clone(f.settings.Include), advertised.OverlapsPrefix)
		if len(beyond) > 0 {
			l.warn("the proxy has no route to %s, so traffic there is refused", some(beyond))
		}
	}
	if len(l.Routes) == 0 && len(f.sites) == 0 {
		l.warn("nothing goes through the tunnel, because the proxy advertises no routes; choose some with --include")
	}
	if refused := slices.DeleteFunc(slices.Clone(f.offered), table(f.sites).LookupPrefix); len(refused) > 0 {
		l.warn("the proxy refused %s, or part of it: it is not granted to this user; ask the operator for an invite that grants it", some(refused))
	}
}

// some names the first few of a list.
func some[T any](list []T) string {
	const shown = 3
	var names []string
	for _, item := range firstOf(list, shown) {
		names = append(names, fmt.Sprint(item))
	}
	if len(list) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(names, ", "), len(list)-shown)
	}
	return strings.Join(names, ", ")
}

// tunnelSettings returns the tunnel's part of the settings.
func (l *layout) tunnelSettings(s Settings) tunnel.Settings {
	t := tunnel.Settings{
		RetxMin: s.RetxMin, RetxMax: s.RetxMax, MTU: s.MTU,
		NoPacing: s.NoPacing, NoResequence: s.NoResequence, NoFairQueue: s.NoFairQueue,
	}
	if s.NoRetx {
		t.RetxMin, t.RetxMax = 0, 0
	}
	if source := l.source(s.RTTTarget); source.IsValid() {
		t.RTTTarget, t.RTTSource = s.RTTTarget, source
	}
	return t
}
