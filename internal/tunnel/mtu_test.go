package tunnel

import (
	"encoding/binary"
	"fmt"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

// What IPv4, UDP, QUIC and the tunnel add to a packet, and the largest that quic-go sends.
const (
	allOverhead = 20 + 8 + 24 + 12
	largestPath = 1452 + 28
)

func requireMTU(t *testing.T, p *pair, path int) {
	t.Helper()
	best := min(path, largestPath) - allOverhead
	for _, e := range []*end{p.client, p.proxy} {
		if s := e.Stats(); s.MTU > max(best, minIPv6) || s.MTU < best-4 || s.PMTUState != "search_complete" {
			t.Fatalf("on a path of %d the MTU is %d (%s), want %d", path, s.MTU, s.PMTUState, best)
		}
	}
}

// carries checks that full-sized packets get through both ways.
func carries(t *testing.T, p *pair) {
	t.Helper()
	time.Sleep(500 * ms)
	for from, to := range map[*end]*end{p.client: p.proxy, p.proxy: p.client} {
		to.take()
		from.flow(1, 20, from.Path().MTU, 5*ms)
		time.Sleep(500 * ms)
		if arrivals, _ := to.take(); len(arrivals) != 20 {
			t.Errorf("%d of 20 packets of %d bytes arrived; drops %v", len(arrivals), from.Path().MTU, from.drops.Snapshot())
		}
	}
}

func TestMTUIsFoundDespiteLoss(t *testing.T) {
	for _, path := range []int{1500, 1480, 1479, 1420, 1350, 1280} {
		t.Run(fmt.Sprint(path), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := open(t, netlab.Shape{Delay: 5 * ms, MTU: path, Loss: 0.02}, AllExtensions, fixed(6))
				time.Sleep(8 * time.Second)
				requireMTU(t, p, path)
				carries(t, p)
				if p.client.Path().NoIPv6 {
					t.Error("IPv6 is off, although capsules can carry 1280 bytes")
				}
			})
		})
	}
}

func TestMTUFollowsABlackHoleDownAndUp(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := open(t, clean, AllExtensions, fixed(2))
		for _, step := range []struct {
			path   int
			within time.Duration
		}{{1350, 2 * time.Second}, {1500, 6 * time.Second}, {1280, 2 * time.Second}, {1400, 6 * time.Second}} {
			p.link.Set(netlab.Shape{Delay: 5 * ms, MTU: step.path})
			for range step.within / (20 * ms) {
				p.client.send(p.client.udp(1, 0, p.client.Path().MTU))
				p.proxy.send(p.proxy.udp(1, 0, p.proxy.Path().MTU))
				time.Sleep(20 * ms)
			}
			requireMTU(t, p, step.path)
			carries(t, p)
		}
	})
}

func TestOutageLeavesTheMTUAlone(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := open(t, clean, AllExtensions, fixed(2))
		p.link.Set(netlab.Shape{Outage: true})
		p.client.flow(1, 100, 1400, 100*ms)
		p.link.Set(clean)
		for range 300 {
			p.client.flow(1, 1, 1400, 10*ms)
			requireMTU(t, p, 1500)
		}
	})
}

// RFC 9484, section 10.1.
func TestOversizedPacketIsAnsweredOrFragmented(t *testing.T) {
	eachWay(t, opener(clean, AllExtensions, automatic), func(t *testing.T, _ *pair, from, to *end) {
		mtu := from.Path().MTU
		from.send(from.udp(1, 0, mtu+1))
		if _, answers := from.take(); len(answers) != 1 || answers[0][20] != 3 || answers[0][21] != 4 ||
			int(binary.BigEndian.Uint16(answers[0][26:])) != mtu {
			t.Fatalf("the sender got %x, want one error that names %d", answers, mtu)
		}
		divisible := from.udp(1, 0, 1500)
		divisible[6] = 0
		from.send(divisible)
		time.Sleep(time.Second)
		if _, parts := to.take(); len(parts) != 2 || len(parts[0]) > mtu || len(parts[0])+len(parts[1]) != 1520 {
			t.Errorf("%d fragments arrived", len(parts))
		}
	})
}

func TestMSSIsClampedToTheSmallerEnd(t *testing.T) {
	eachWay(t, opener(clean, AllExtensions, automatic), func(t *testing.T, _ *pair, from, to *end) {
		for _, limited := range []*end{from, to} {
			limited.Set(Settings{MTU: 1300})
			syn := make([]byte, 24)
			syn[12], syn[13] = 6<<4, packet.TCPSyn
			copy(syn[20:], []byte{2, 4, 0x05, 0xb4})
			from.send(ipv4(from.from, from.to, packet.ProtoTCP, syn))
			time.Sleep(time.Second)
			if _, got := to.take(); len(got) != 1 || binary.BigEndian.Uint16(got[0][42:]) != 1260 {
				t.Errorf("got %x, want a SYN with an MSS of 1260", got)
			}
			limited.Set(Settings{})
		}
	})
}

// RFC 9484, section 7.2.
func TestPlainPeerOnASmallPathLosesIPv6(t *testing.T) {
	for path, noIPv6 := range map[int]bool{1280: true, 1500: false} {
		t.Run(fmt.Sprint(path), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := open(t, netlab.Shape{Delay: 5 * ms, MTU: path}, 0, automatic)
				p.client.flow(1, 400, 200, 20*ms)
				s := p.client.Stats()
				if s.NoIPv6 != noIPv6 || (s.MTU < minIPv6) != noIPv6 || (len(s.Warnings) > 0) != noIPv6 {
					t.Errorf("got %+v and warnings %q", s.Path, s.Warnings)
				}
				p.proxy.take()
				p.client.flow(1, 5, s.MTU, 20*ms)
				if arrivals, _ := p.proxy.take(); len(arrivals) != 5 {
					t.Errorf("%d of 5 packets of %d bytes arrived", len(arrivals), s.MTU)
				}
			})
		})
	}
}

func TestBlackHoleWithAPlainPeerAsksForANewConnection(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := open(t, clean, 0, automatic)
		mixed := func() {
			for range 100 {
				p.client.flow(1, 1, p.client.Path().MTU, 25*ms)
				p.client.flow(2, 1, 100, 25*ms)
			}
		}
		if mixed(); p.client.Path().Redial {
			t.Fatal("a clean path was given up")
		}
		p.link.Set(netlab.Shape{Delay: 5 * ms, MTU: 1300})
		if mixed(); !p.client.Path().Redial {
			t.Error("the black hole went unnoticed")
		}
	})
}
