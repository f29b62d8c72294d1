package serve

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/defaults"
	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/proxy"
)

const (
	none     = "none"
	maxLimit = 1_000_000
)

// options is what `serve` can be told, in the terms of its flags.
type options struct {
	proxy.Config
	metrics string
	dns     []netip.Addr // the zero address stands for "none"

	nat, offload, pacing, resequence, fairQueue bool
}

func newOptions() *options {
	o := &options{nat: true, offload: true, pacing: true, resequence: true, fairQueue: true}
	o.Listen, o.Drain = defaults.Listen, 5*time.Second
	o.MaxTunnels, o.MaxTunnelsPerUser = defaults.MaxTunnels, defaults.MaxTunnelsPerUser
	o.HandshakeRate, o.RetxMax = defaults.HandshakeRate, defaults.RetxMax
	return o
}

// Keys returns the flags of `serve`, which are also the keys of its file, with their defaults.
func Keys() config.Settings { return newOptions().settings() }

func (o *options) settings() config.Settings {
	extensions := append(tunnel.Extensions(tunnel.AllExtensions).Names(), none)
	return config.Settings{
		{Key: "listen", Arg: "ADDR", Value: config.HostPort(&o.Listen), Help: "listen on this address, for both UDP and TCP"},
		{Key: "pool", Arg: "PREFIX", Value: config.Prefixes(&o.Pools), Help: "give clients addresses from this prefix; repeatable (default 100.96.0.0/16 and fd6b:9c1e:47d2::/64)"},
		{Key: "route", Arg: "PREFIX", Live: true, Value: config.Prefixes(&o.Routes), Help: "offer this destination; repeatable (default: everything but private networks and this host)"},
		{Key: "dns", Arg: "ADDR", Live: true, Value: config.List(&o.dns, parseResolver, formatResolver), Help: "offer this resolver, or none; repeatable (default: in a full tunnel, a relay to this host's)"},
		{Key: "dns-domain", Arg: "DOMAIN", Live: true, Value: config.Strings(&o.DNSDomains), Help: "have clients use the resolvers for this domain alone; repeatable"},
		{Key: "search-domain", Arg: "DOMAIN", Live: true, Value: config.Strings(&o.SearchDomains), Help: "offer this domain to complete short names; repeatable"},
		{Key: "pref64", Arg: "PREFIX", Live: true, Value: config.Prefixes(&o.PREF64), Help: "offer this NAT64 prefix; repeatable"},
		{Key: "client-to-client", Live: true, Value: config.Bool(&o.ClientToClient), Help: "let clients reach each other and each other's sites"},
		{Key: "nat", Value: config.Bool(&o.nat), Help: "send the clients' packets on from this host's address"},
		{Key: "userspace", Value: config.Bool(&o.Userspace), Help: "forward through ordinary sockets, which takes no root and no TUN device"},

		{Key: "cert", Arg: "FILE", Value: config.Path(&o.CertFile), Help: "serve this PEM certificate, read again when it changes (default: a key made once and kept)"},
		{Key: "key", Arg: "FILE", Value: config.Path(&o.KeyFile), Help: "the certificate's PEM key"},
		{Key: "client-ca", Arg: "FILE", Value: config.Path(&o.ClientCAFile), Help: "require a client certificate signed by this CA, as well as a token"},

		{Key: "max-tunnels", Arg: "N", Live: true, Value: config.Int(&o.MaxTunnels, 1, maxLimit), Help: "allow this many tunnels in all"},
		{Key: "max-tunnels-per-user", Arg: "N", Live: true, Value: config.Int(&o.MaxTunnelsPerUser, 1, maxLimit), Help: "allow this many tunnels for one invite"},
		{Key: "handshake-rate", Arg: "N", Live: true, Value: config.Int(&o.HandshakeRate, 1, maxLimit), Help: "let one source open this many connections a second"},
		{Key: "drain", Arg: "DURATION", Live: true, Value: config.Duration(&o.Drain), Help: "on SIGTERM, let busy tunnels run on for this long"},
		{Key: "metrics", Arg: "ADDR", Value: config.HostPort(&o.metrics), Help: "serve /metrics and /healthz over plain HTTP on this address"},
		{Key: "qlog", Arg: "DIR", Value: config.Path(&o.QlogDir), Help: "write a qlog file for each QUIC connection to this folder"},

		{Key: "retx-max", Arg: "N", Live: true, Value: config.Int(&o.RetxMax, 0, tunnel.MaxRetx), Help: "resend a lost datagram at most this often, whatever a client asks"},
		{Key: "mtu", Arg: "BYTES", Live: true, Value: config.Int(&o.MTU, 0, 65535), Help: "send clients no packet larger than this"},
		{Key: "extensions", Arg: "LIST", Live: true, Value: config.Keywords(&o.Extensions, extensions...), Help: "allow only these on new tunnels: " + strings.Join(extensions, ", ") + " (default, or if empty: all)"},
		{Key: "pacing", Live: true, Value: config.Bool(&o.pacing), Help: "pace by measured delay, in place of QUIC's Reno"},
		{Key: "resequence", Live: true, Value: config.Bool(&o.resequence), Help: "put repaired packets back in order"},
		{Key: "fair-queue", Live: true, Value: config.Bool(&o.fairQueue), Help: "queue each flow by itself, with FQ-CoDel"},
		{Key: "tun-offload", Value: config.Bool(&o.offload), Help: "move batches of packets through the TUN device"},
	}
}

func parseResolver(s string) (netip.Addr, error) {
	if strings.EqualFold(s, none) || strings.EqualFold(s, "off") {
		return netip.Addr{}, nil
	}
	return config.ParseAddr(s)
}

func formatResolver(addr netip.Addr) string {
	if !addr.IsValid() {
		return none
	}
	return addr.String()
}

// load reads the file, if there is one, and puts the flags on top.
func load(file string, flags config.Values) (*options, error) {
	o := newOptions()
	if file != "" {
		if err := o.settings().ApplyFile(file); err != nil {
			return nil, err
		}
	}
	if err := o.settings().Apply(flags); err != nil {
		return nil, err
	}
	if o.NoDNS = slices.Contains(o.dns, netip.Addr{}); !o.NoDNS {
		o.DNS = o.dns
	}
	switch {
	case o.NoDNS && len(o.dns) > 1:
		return nil, config.Errorf("dns: give addresses or none, not both")
	case slices.Contains(o.Extensions, none) && len(o.Extensions) > 1:
		return nil, config.Errorf("extensions: give names or none, not both")
	case o.Userspace && !o.nat:
		return nil, config.Errorf("userspace forwarding always uses this host's address; leave nat on")
	}
	o.NoNAT, o.NoTUNOffload = !o.nat, !o.offload
	o.NoPacing, o.NoResequence, o.NoFairQueue = !o.pacing, !o.resequence, !o.fairQueue
	if o.RetxMax == 0 {
		o.RetxMax = -1
	}
	return o, nil
}

// needRestart lists the keys that differ in next, and that a running proxy cannot change.
func (o *options) needRestart(next *options) (keys []string) {
	before, after := o.settings().Values(), next.settings().Values()
	for _, s := range o.settings() {
		if !s.Live && !slices.Equal(before[s.Key], after[s.Key]) {
			keys = append(keys, s.Key)
		}
	}
	return keys
}
