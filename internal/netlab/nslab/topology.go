package nslab

import (
	"errors"
	"net/netip"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
)

// Interface names in a [Topology].
const (
	Uplink   = "eth0" // a host's way towards the origin; the origin's only interface
	Downlink = "eth1" // the proxy's and the router's way towards the client
)

// Addresses in a [Topology]. IPv4 networks are /24 and IPv6 networks /64.
var (
	Client4 = netip.MustParseAddr("192.0.2.2") // the router's, if there is one
	Client6 = netip.MustParseAddr("2001:db8:1::2")
	Proxy4  = netip.MustParseAddr("192.0.2.1")
	Proxy6  = netip.MustParseAddr("2001:db8:1::1")
	Egress4 = netip.MustParseAddr("198.51.100.1") // the proxy, as the origin sees it
	Egress6 = netip.MustParseAddr("2001:db8:2::1")
	Origin4 = netip.MustParseAddr("198.51.100.2")
	Origin6 = netip.MustParseAddr("2001:db8:2::2")

	LANClient4 = netip.MustParseAddr("192.168.7.2") // behind a router
	LANClient6 = netip.MustParseAddr("2001:db8:7::2")
	Gateway4   = netip.MustParseAddr("192.168.7.1")
	Gateway6   = netip.MustParseAddr("2001:db8:7::1")
)

// Config describes a [Topology]. A nil link is a plain veth pair.
type Config struct {
	LastMile, Backbone *netlab.Config
	// Router puts the client on a LAN, so that it needs its default route to
	// reach the proxy. The last mile is then the LAN. The router does no NAT.
	Router bool
}

// A Topology is the usual lab, with both families on every link:
//
//	client --last mile-- [router --] proxy --backbone-- origin
//
// Default routes point towards the origin. The proxy does not forward until told
// to, and the origin has no route beyond the backbone, so the client reaches the
// origin only through a tunnel with NAT, or once more routes are added.
type Topology struct {
	Lab
	Client, Proxy, Origin *Host
	Router                *Host        // nil unless asked for
	LastMile, Backbone    *netlab.Link // nil for veth
}

// NewTopology builds the usual lab.
func NewTopology(c Config) (*Topology, error) {
	t := new(Topology)
	if err := t.build(c); err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

func (t *Topology) build(c Config) (err error) {
	if t.Client, err = t.Host("client"); err != nil {
		return err
	}
	if t.Proxy, err = t.Host("proxy"); err != nil {
		return err
	}
	if t.Origin, err = t.Host("origin"); err != nil {
		return err
	}
	t.Backbone, err = t.attach(dual(t.Proxy, Uplink, Egress4, Egress6), dual(t.Origin, Uplink, Origin4, Origin6), c.Backbone)
	if err != nil {
		return err
	}
	proxy := dual(t.Proxy, Downlink, Proxy4, Proxy6)
	if !c.Router {
		t.LastMile, err = t.attach(dual(t.Client, Uplink, Client4, Client6), proxy, c.LastMile)
		return err
	}

	if t.Router, err = t.Host("router"); err != nil {
		return err
	}
	if _, err = t.attach(dual(t.Router, Uplink, Client4, Client6), proxy, nil); err != nil {
		return err
	}
	lan := dual(t.Router, Downlink, Gateway4, Gateway6)
	t.LastMile, err = t.attach(dual(t.Client, Uplink, LANClient4, LANClient6), lan, c.LastMile)
	return errors.Join(err, t.Router.Forward(),
		t.Proxy.Route(lan.Addrs[0], Client4, Downlink), t.Proxy.Route(lan.Addrs[1], Client6, Downlink))
}

// attach connects a host to its default gateway.
func (t *Topology) attach(host, gateway End, shape *netlab.Config) (*netlab.Link, error) {
	link, err := t.Connect(host, gateway, shape)
	if err != nil {
		return nil, err
	}
	return link, host.Host.DefaultRoute(host.Interface, gateway.Addrs[0].Addr(), gateway.Addrs[1].Addr())
}

func dual(h *Host, iface string, v4, v6 netip.Addr) End {
	return End{h, iface, []netip.Prefix{netip.PrefixFrom(v4, 24), netip.PrefixFrom(v6, 64)}}
}
