package e2e

import (
	"context"
	"net/netip"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/traffic"
)

// origins is the origin in both families.
var origins = []netip.Addr{nslab.Origin4, nslab.Origin6}

// bounded returns a context that ends after d, or with the test.
func bounded(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

// serveTraffic makes the host a target for download, upload, echoUDP and stream.
func (n *node) serveTraffic() {
	n.t.Helper()
	s, err := traffic.Serve(n.Host, nslab.Cubic)
	must(n.t, err)
	n.t.Cleanup(s.Close)
}

// serveDNS answers every name with these addresses.
func (n *node) serveDNS(addr netip.Addr, answers ...netip.Addr) *traffic.DNSServer {
	n.t.Helper()
	s, err := traffic.ServeDNS(n.Host, addr, answers...)
	must(n.t, err)
	n.t.Cleanup(s.Close)
	return s
}

// ping sends one echo request, and gives the reply half a second.
func (n *node) ping(to netip.Addr) error {
	_, err := traffic.Ping(n.Host, to, 500*time.Millisecond)
	return err
}

// awaitPing pings until there is a reply, and returns how long that took.
func (n *node) awaitPing(to netip.Addr) time.Duration {
	n.t.Helper()
	return eventually(n.t, "a reply to "+n.Name+"'s ping", func() error { return n.ping(to) })
}

// echoUDP sends datagrams of this payload size until one comes back.
func (n *node) echoUDP(to netip.Addr, size int) {
	n.t.Helper()
	eventually(n.t, "a UDP echo", func() error { return traffic.EchoUDP(bounded(n.t, time.Second), n.DialContext, to, size) })
}

func (n *node) download(from netip.Addr, size int64) {
	n.t.Helper()
	must(n.t, traffic.Download(bounded(n.t, 2*patience), n.DialContext, from, size))
}

func (n *node) upload(to netip.Addr, size int64) {
	n.t.Helper()
	must(n.t, traffic.Upload(bounded(n.t, 2*patience), n.DialContext, to, size))
}

// exercise checks ping, UDP, and TCP both ways.
func (n *node) exercise(servers ...netip.Addr) {
	n.t.Helper()
	for _, addr := range servers {
		n.awaitPing(addr)
		n.echoUDP(addr, 1000)
		n.download(addr, 500_000)
		n.upload(addr, 500_000)
	}
}

// seenAs returns the source address that a server sees.
func (n *node) seenAs(server netip.Addr) netip.Addr {
	n.t.Helper()
	addr, err := traffic.SeenAs(bounded(n.t, patience), n.DialContext, server)
	must(n.t, err)
	return addr
}

// A stream is a TCP connection with checked traffic in both directions.
type stream struct {
	*traffic.Stream
	t *testing.T
}

// stream opens one, and waits until it flows.
func (n *node) stream(to netip.Addr) stream {
	n.t.Helper()
	s, err := traffic.NewStream(bounded(n.t, patience), n.DialContext, to)
	must(n.t, err)
	n.t.Cleanup(s.Close)
	stream{s, n.t}.awaitFlow()
	return stream{s, n.t}
}

// awaitFlow waits for the echo of a chunk sent after this call, and returns how long that took.
func (s stream) awaitFlow() time.Duration {
	s.t.Helper()
	want := s.Progress().Chunks + 2
	return eventually(s.t, "the TCP stream to flow", func() error {
		p := s.Progress()
		must(s.t, p.Err)
		return unless(p.Chunks >= want, "it is stuck after %d chunks", p.Chunks)
	})
}
