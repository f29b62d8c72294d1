package e2e

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// udpHeaders is the size of the IP and UDP headers of a packet to addr.
func udpHeaders(addr netip.Addr) int {
	if addr.Is4() {
		return 20 + 8
	}
	return 40 + 8
}

// silentMTU is a link that drops larger packets with no ICMP error.
func silentMTU(mtu int) netlab.Shape { return netlab.Shape{Delay: 2 * time.Millisecond, MTU: mtu} }

// awaitMTUs waits until the MTUs of both directions satisfy ok.
func (w *world) awaitMTUs(what string, ok func(d netlab.Direction, mtu int) bool) (mtus [2]int) {
	w.t.Helper()
	within(w.t, patience, what, func() error {
		s, peers := w.client.status(), w.proxy.peers()
		if len(peers) != 1 {
			return fmt.Errorf("the proxy has %d peers", len(peers))
		}
		mtus = [...]int{netlab.Up: s.MTU, netlab.Down: peers[0].MTU}
		return unless(ok(netlab.Up, s.MTU) && ok(netlab.Down, peers[0].MTU),
			"the client has %d (%s) and the proxy %d (%s)", s.MTU, s.PMTUState, peers[0].MTU, peers[0].PMTUState)
	})
	return mtus
}

// awaitMTUsAbove is awaitMTUs with one bound for both directions.
func (w *world) awaitMTUsAbove(least int) [2]int {
	w.t.Helper()
	return w.awaitMTUs(fmt.Sprint("MTUs above ", least), func(_ netlab.Direction, mtu int) bool { return mtu > least })
}

// The yardstick is the most that a tunnel with no extension could fit in a QUIC
// packet on this path, so the extensions' headers count towards the gap.
func TestMTUIsCloseToWhatTheConnectionCarries(t *testing.T) {
	t.Parallel()
	const (
		gap         = 24
		quicLargest = 1452 // quic-go neither sends nor receives more
		// Flags, connection ID, packet number, frame type, quarter stream ID, context ID, tag.
		leastOverhead = 1 + 4 + 1 + 1 + 1 + 1 + 16
	)
	for _, c := range []struct {
		endpoint string
		paths    [2]int
	}{
		{endpoint4, [...]int{netlab.Up: 1500, netlab.Down: 1500}},
		{endpoint4, [...]int{netlab.Up: 1400, netlab.Down: 1460}},
		{endpoint6, [...]int{netlab.Up: 1492, netlab.Down: 1420}},
	} {
		t.Run(fmt.Sprint(c.endpoint, c.paths), func(t *testing.T) {
			t.Parallel()
			link := netlab.Config{Up: silentMTU(c.paths[netlab.Up]), Down: silentMTU(c.paths[netlab.Down])}
			w := newWorld(t, nslab.Config{LastMile: &link})
			w.proxy.serve()
			w.upVia(c.endpoint, "--transport", "h3")

			var carried [2]int
			for d, path := range c.paths {
				carried[d] = min(path-udpHeaders(netip.MustParseAddrPort(c.endpoint).Addr()), quicLargest) - leastOverhead
			}
			mtus := w.awaitMTUs("the search", func(d netlab.Direction, mtu int) bool { return mtu >= carried[d]-gap })
			t.Logf("the MTUs are %v, of at most %v", mtus, carried)
			for d, flow := range w.udpPair(nslab.Origin6).flows() { // IPv6, because nothing on the way may fragment it
				if mtus[d] > carried[d] {
					t.Errorf("%s: an MTU of %d cannot fit in %d", flow.name, mtus[d], carried[d])
				}
				flow.deliver(mtus[d] - udpHeaders(nslab.Origin6))
			}
			eventually(t, "the device to have the tunnel's MTU", func() error {
				s := w.client.status()
				device := w.client.read("/sys/class/net/" + s.Interface + "/mtu")
				return unless(device == fmt.Sprintln(s.MTU), "it has %s, not %d", device, s.MTU)
			})
		})
	}
}

func TestSmallestPathCarriesBothFamilies(t *testing.T) {
	t.Parallel()
	const path = 1280
	for name, endpoint := range outerFamilies {
		for _, kind := range []string{"silent", "known to the interfaces"} {
			t.Run(name+", "+kind, func(t *testing.T) {
				t.Parallel()
				w := newWorld(t, nslab.Config{LastMile: shaped(silentMTU(path))})
				if kind != "silent" {
					must(t, w.Client.Configure(nslab.Uplink, path))
					must(t, w.Proxy.Configure(nslab.Downlink, path))
				}
				w.proxy.serve()
				w.upVia(endpoint, "--transport", "h3")
				for _, origin := range origins {
					w.client.download(origin, 2e6)
					w.client.upload(origin, 500_000)
				}
				// This fits in no datagram, yet every IPv6 link must carry it (RFC 9484, section 7.2).
				w.client.echoUDP(nslab.Origin6, 1280-udpHeaders(nslab.Origin6))
				if s := w.client.status(); s.Reconnects != 0 {
					t.Errorf("it took %d more connections", s.Reconnects)
				}
			})
		}
	}
}

func TestPathMTUFallsSilentlyAndRisesAgain(t *testing.T) {
	t.Parallel()
	const small = 1350
	w := newWorld(t, nslab.Config{LastMile: shaped(silentMTU(1500))}).punctual()
	w.tunnel()
	w.awaitMTUsAbove(small) // so that the connections below choose segments that will not fit
	streams := []stream{w.client.stream(nslab.Origin4), w.client.stream(nslab.Origin6)}

	w.LastMile.Set(silentMTU(small))
	var before []int
	for _, s := range streams {
		before = append(before, s.Progress().Chunks)
	}
	within(t, 10*time.Second, "the transfers to resume", func() error {
		for i, s := range streams {
			// The first chunk may have crossed already. Each of the others went both ways.
			if p := s.Progress(); p.Chunks < before[i]+3 {
				return fmt.Errorf("the stream to %s is stuck: %+v", origins[i], p)
			}
		}
		return nil
	})
	w.awaitMTUs("the MTUs to fall", func(_ netlab.Direction, mtu int) bool { return mtu < small })
	w.client.exercise(origins...)
	if s := w.client.status(); s.Transport != "h3" {
		t.Errorf("the tunnel moved to %s", s.Transport)
	}

	w.LastMile.Set(silentMTU(1500))
	w.awaitMTUsAbove(small)
	for _, s := range streams {
		s.awaitFlow()
	}
}
