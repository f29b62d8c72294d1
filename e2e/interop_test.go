package e2e

import (
	"crypto/tls"
	"net/netip"
	"slices"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/plainip"
	"github.com/tunnelctl/tunnelctl/tun"
)

// plainURL is the proxy's default template with nothing left to expand.
var plainURL = "https://" + endpoint4 + "/.well-known/masque/ip/*/*/"

// plainDevice opens a device for connect-ip-go, with these addresses and routes.
func (n *node) plainDevice(addrs []netip.Prefix, routes ...netip.Prefix) tun.Device {
	n.t.Helper()
	dev, err := nslab.Get(n.Host, func() (tun.Device, error) { return tun.Open(tun.Config{Name: "plain0", NoOffload: true}) })
	must(n.t, err)
	n.t.Cleanup(func() { dev.Close() })
	must(n.t, n.Configure(dev.Name(), plainip.MTU, addrs...))
	for _, route := range routes {
		must(n.t, n.Route(route, netip.Addr{}, dev.Name()))
	}
	return dev
}

func TestConnectIPGoClientThroughOurProxy(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	cert := w.certify()
	w.proxy.serve("--cert", certFile, "--key", keyFile)
	socket, err := w.Client.ListenUDP(nslab.Port(0))
	must(t, err)
	defer socket.Close()
	token := w.proxy.invite("plain", endpoint4).Token
	client, err := plainip.Dial(bounded(t, patience), socket, plainURL, token, &tls.Config{RootCAs: cert.Pool, ServerName: nslab.Proxy4.String()})
	must(t, err)
	defer client.Close()

	var routes []netip.Prefix
	for _, origin := range origins {
		if !slices.ContainsFunc(client.Routes, func(p netip.Prefix) bool { return p.Contains(origin) }) {
			t.Fatalf("%s is not in the advertised %v", origin, client.Routes)
		}
		routes = append(routes, netip.PrefixFrom(origin, origin.BitLen()))
	}
	dev := w.client.plainDevice(client.Addresses, routes...)
	go func() { _ = client.Run(dev) }()
	w.client.exercise(origins...)

	for _, name := range []string{"DG-Ping", "DG-Retrans", "DG-Timestamp", "Tunnelctl-Feedback", "Transport-Info"} {
		if client.Response.Get(name) != "" {
			t.Errorf("the response has %s, which the request did not offer", name)
		}
	}
	if peers := w.proxy.peers(); len(peers) != 1 || len(peers[0].Extensions) != 0 || peers[0].Retransmitted != 0 {
		t.Errorf("want one peer with no extension, got %+v", peers)
	}
}

// This proxy assigns addresses unprompted, and never answers the client's request for them.
func TestOurClientThroughConnectIPGoProxy(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	proxy := plainip.Proxy{
		URL: plainURL, Token: "a-token", TLS: w.certify().TLS,
		Assign: []netip.Prefix{netip.MustParsePrefix("100.64.0.2/32"), netip.MustParsePrefix("fd00:64::2/128")},
	}
	socket, err := w.Proxy.ListenUDP(netip.MustParseAddrPort(endpoint4))
	must(t, err)
	defer socket.Close()
	dev := w.proxy.plainDevice(nil, proxy.Assign...)
	must(t, w.Proxy.Forward())
	w.routePools(proxy.Assign)
	go func() { _ = proxy.Serve(t.Context(), socket, dev) }()

	client := w.client.up(plainURL, "--ca", certFile, "--token-file", w.client.write("/run/token", proxy.Token))
	w.client.exercise(origins...)
	s := w.client.status()
	if len(s.Extensions) != 0 || s.Retransmitted != 0 || s.Reconnects != 0 || !slices.Equal(s.Addresses, proxy.Assign) {
		t.Errorf("want one tunnel with %v and no extension, got %+v", proxy.Assign, s)
	}
	client.stop()
}
