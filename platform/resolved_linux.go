package platform

import (
	"context"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"
)

const (
	resolvedName = "org.freedesktop.resolve1"
	resolvedPath = "/org/freedesktop/resolve1"
)

var resolvedStub = netip.AddrFrom4([4]byte{127, 0, 0, 53})

// resolvedListens reports whether systemd-resolved runs in this network
// namespace. The bus cannot tell: it may lead to the one outside, where our
// interface's index means another interface.
func resolvedListens() bool {
	local := fmt.Sprintf(": %08X:0035 ", binary.NativeEndian.Uint32(resolvedStub.AsSlice()))
	return strings.Contains(readText("/proc/net/udp"), local)
}

// resolved sets one link's DNS in systemd-resolved. The settings go with the
// link, so they need no record.
type resolved struct {
	bus  *dbus.Conn
	link int32 // 0 while nothing is set
	dns  DNS
}

type resolvedServer struct {
	Family  int32
	Address []byte
}

type resolvedDomain struct {
	Name      string
	RouteOnly bool
}

func resolvedDomains(d DNS) []resolvedDomain {
	var domains []resolvedDomain
	add := func(names []string, routeOnly bool) {
		for _, name := range names {
			if !slices.ContainsFunc(domains, func(d resolvedDomain) bool { return strings.EqualFold(d.Name, name) }) {
				domains = append(domains, resolvedDomain{name, routeOnly})
			}
		}
	}
	add(d.Search, false)
	add(d.Domains, true)
	if d.takesAll() {
		add([]string{"."}, true) // beats the default route of every other link
	}
	return domains
}

func (r *resolved) call(path dbus.ObjectPath, method string, args ...any) *dbus.Call {
	ctx, cancel := context.WithTimeout(context.Background(), commandPatience)
	defer cancel()
	return r.bus.Object(resolvedName, path).CallWithContext(ctx, method, dbus.FlagNoAutoStart, args...)
}

func (r *resolved) manage(method string, args ...any) *dbus.Call {
	return r.call(resolvedPath, resolvedName+".Manager."+method, args...)
}

func (r *resolved) connect(notify func()) error {
	if r.bus != nil && r.bus.Connected() {
		return nil
	}
	bus, err := dbus.ConnectSystemBus()
	if err != nil {
		return err
	}
	r.bus = bus
	restarts := make(chan *dbus.Signal, 1)
	bus.Signal(restarts)
	go func() {
		for range restarts { // closed with the connection
			notify()
		}
	}()
	return bus.AddMatchSignal(dbus.WithMatchMember("NameOwnerChanged"), dbus.WithMatchArg(0, resolvedName))
}

func (r *resolved) set(index int, d DNS, p *pass, notify func()) error {
	link, domains := int32(index), resolvedDomains(d)
	if r.link == link && r.dns.equal(d) && (!p.distrust || r.holds(domains)) {
		return nil
	}
	if err := r.connect(notify); err != nil {
		return err
	}
	var servers []resolvedServer
	for _, addr := range d.Servers {
		family := int32(unix.AF_INET6)
		if addr.Is4() {
			family = unix.AF_INET
		}
		servers = append(servers, resolvedServer{family, addr.AsSlice()})
	}
	// Old versions lack some methods, and act as we would ask.
	r.manage("SetLinkDNSOverTLS", link, "no")
	r.manage("SetLinkDefaultRoute", link, d.takesAll())
	if err := r.manage("SetLinkDomains", link, domains).Err; err != nil {
		return err
	}
	if err := r.manage("SetLinkDNS", link, servers).Err; err != nil {
		return err
	}
	r.manage("FlushCaches")
	r.link, r.dns = link, d
	p.note("systemd-resolved")
	return nil
}

// holds reports whether the link still has servers, and these domains.
func (r *resolved) holds(want []resolvedDomain) bool {
	var path dbus.ObjectPath
	var servers []resolvedServer
	var domains []resolvedDomain
	const get, iface = "org.freedesktop.DBus.Properties.Get", resolvedName + ".Link"
	return r.manage("GetLink", r.link).Store(&path) == nil &&
		r.call(path, get, iface, "DNS").Store(&servers) == nil && len(servers) > 0 &&
		r.call(path, get, iface, "Domains").Store(&domains) == nil && slices.Equal(domains, want)
}

func (r *resolved) revert() {
	if r.link != 0 {
		r.manage("RevertLink", r.link) // fails if the link has gone, which does as well
		r.link = 0
	}
}

func (r *resolved) close() {
	if r.bus != nil {
		_ = r.bus.Close()
	}
}
