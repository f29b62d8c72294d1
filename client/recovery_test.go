package client

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/wire"
	"github.com/tunnelctl/tunnelctl/platform"
)

func (l *lab) warns(word string) bool {
	return slices.ContainsFunc(l.Status().Warnings, func(w string) bool { return strings.Contains(w, word) })
}

// wantRoutesHeld fails if the host ever lacked the first routes or addresses.
func (l *lab) wantRoutesHeld() {
	l.t.Helper()
	states := l.machine.history()
	for _, s := range states {
		wantList(l.t, "routes", s.Routes, states[0].Routes)
		wantList(l.t, "addresses", s.Addresses, states[0].Addresses)
		wantList(l.t, "resolvers", s.DNS.Servers, states[0].DNS.Servers)
	}
}

func TestBlockedUDPMovesToTCPAndBack(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		p := l.serve(script{})
		l.dropUDP(true)
		if took := l.up(); took > 2*time.Second || l.Status().Transport != H2 || !l.warns("TCP") {
			t.Errorf("after %v: %+v", took, l.Status())
		}
		time.Sleep(5 * time.Minute)
		l.dropUDP(false)
		since := l.Status().Since
		l.within(maxUpgradeGap+dialTimeout, "HTTP/3", l.flowsOver(H3))
		if s := l.Status(); s.Since != since || len(s.Warnings) > 0 {
			t.Errorf("the move was not seamless: %+v", s)
		}
		l.dropUDP(true)
		l.within(5*time.Second, "TCP again", l.flowsOver(H2))

		requests := p.connects()
		for _, r := range requests[1:] {
			wanted, _ := wire.Prefixes(r.Header, wire.HeaderAddresses)
			wantList(t, "addresses asked for", wanted, []netip.Prefix{single(inner4), single(inner6)})
			if id := r.Header.Get(wire.HeaderClient); id == "" || id != requests[0].Header.Get(wire.HeaderClient) {
				t.Errorf("the client's identifier changed to %q", id)
			}
		}
		l.wantRoutesHeld()
	})
}

func TestFixedTransportNeverFallsBack(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		l.serve(script{})
		l.dropUDP(true)
		l.config.Transport = H3
		wantFailure(t, l.begin(), ErrUnreachable)
	})
}

func TestNetworkThatCutsQUICOffIsTriedEverLessOften(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		l.serve(script{})
		l.up()
		for end := time.Now().Add(10 * time.Minute); time.Now().Before(end); time.Sleep(time.Second) {
			l.dropUDP(l.Status().Transport != H2)
			l.flows()
		}
		if n := l.Status().Reconnects; n < 4 || n > 24 {
			t.Errorf("%d reconnections in ten minutes", n)
		}
	})
}

func TestStreamEndedAgainAndAgain(t *testing.T) {
	eachTransport(t, func(t *testing.T, l *lab) {
		p := l.serve(script{opening: []wire.Capsule{assign(inner4), advertise("0.0.0.0/0"), assignDNS(dnsConfig("198.51.100.53"))}})
		l.up()
		const rounds = 20
		var goroutines int
		for i := range rounds {
			time.Sleep(2 * time.Second)
			if i == 1 {
				goroutines = runtime.NumGoroutine()
			}
			p.endStream()
			l.within(500*time.Millisecond, "traffic", func() bool { return len(p.connects()) == i+2 && l.flows() })
		}
		time.Sleep(2 * time.Second)
		if n := runtime.NumGoroutine(); n > goroutines+rounds/4 {
			t.Errorf("goroutines grew from %d to %d", goroutines, n)
		}
		if s := l.Status(); s.Reconnects != rounds || s.RxPackets != rounds+1 {
			t.Errorf("status: %+v", s)
		}
		l.wantRoutesHeld()
	})
}

func TestProxyThatEndsEveryTunnelIsNotHammered(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		p := l.serve(script{})
		l.up()
		for range 60 * 20 {
			p.endStream()
			time.Sleep(50 * time.Millisecond)
		}
		if n := len(p.connects()); n < 30 || n > 130 {
			t.Errorf("%d tunnels in a minute", n)
		}
	})
}

func TestRestartedProxyIsFoundAgain(t *testing.T) {
	for _, away := range []time.Duration{0, 700 * time.Millisecond, 4 * time.Second, 40 * time.Second, 4 * time.Minute} {
		t.Run(away.String(), func(t *testing.T) {
			inLab(t, func(t *testing.T, l *lab) {
				p := l.serve(script{})
				l.up()
				p.kill()
				for end := time.Now().Add(away); time.Now().Before(end); time.Sleep(300 * time.Millisecond) {
					l.flows()
				}
				if s := l.Status(); away > 3*time.Second && (s.State != Reconnecting || s.Error == "") {
					t.Errorf("status without a proxy: %+v", s)
				}
				l.serve(script{})
				l.within(3*time.Second, "traffic", l.flowsOver(H3))
				l.wantRoutesHeld()
			})
		})
	}
}

func TestIdleClientBacksOffFromADeadProxy(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		l.config.Transport = H3
		p := l.serve(script{})
		l.up()
		p.kill()
		time.Sleep(3 * time.Minute)
		before := l.sockets.Load()
		time.Sleep(10 * time.Minute)
		if n := l.sockets.Load() - before; n < 15 || n > 40 {
			t.Errorf("%d attempts in ten minutes", n)
		}
		l.serve(script{})
		l.within(3*time.Second, "traffic to end the wait", l.flows)
	})
}

func TestFailoverToAnotherEndpoint(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		near := l.serve(script{})
		l.serve(script{at: addr("192.0.2.3"), distance: 30 * time.Millisecond})
		l.config.Endpoints = []string{"192.0.2.1", "192.0.2.3"}
		l.up()
		time.Sleep(2 * time.Minute)
		near.kill()
		l.within(3*time.Second, "the other proxy", l.flowsOver(H3))
	})
}

func TestNameIsRememberedWhenDNSFails(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		var mute atomic.Bool
		p := l.serve(script{})
		l.config.Endpoints = []string{labName}
		l.config.LookupHost = func(ctx context.Context, network, _ string) ([]netip.Addr, error) {
			if mute.Load() {
				<-ctx.Done()
				return nil, ctx.Err()
			}
			return map[string][]netip.Addr{"ip4": {proxy4}}[network], nil
		}
		l.up()
		mute.Store(true)
		p.endStream()
		l.within(time.Second, "traffic", func() bool { return l.Status().Reconnects == 1 && l.flows() })
	})
}

func TestNetworkChangeMigrates(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		p := l.serve(script{})
		l.up()
		for i, event := range []platform.Event{platform.NetworkChanged, platform.Woke, platform.NetworkChanged} {
			time.Sleep(time.Second)
			l.dropUDP(true)
			l.newMile()
			l.machine.changes <- event
			l.within(500*time.Millisecond, "traffic on the new path", l.flows)
			if s := l.Status(); s.Migrations != i+1 || len(p.connects()) != 1 {
				t.Fatalf("move %d: %d requests, status %+v", i, len(p.connects()), s)
			}
		}
	})
}

func TestMovedConnectionIsReplacedOnlyInALull(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		p := l.serve(script{})
		l.up()
		time.Sleep(time.Second)
		l.dropUDP(true)
		l.newMile()
		l.NetworkChanged()
		for range 4 * lullPeriod / (200 * time.Millisecond) {
			l.within(time.Second, "traffic on the new path", l.flows)
			time.Sleep(200 * time.Millisecond)
		}
		if n := len(p.connects()); n != 1 {
			t.Fatalf("%d requests while traffic flowed", n)
		}
		if time.Sleep(10 * lullPeriod); len(p.connects()) != 2 || l.Status().State != Up {
			t.Fatalf("%d requests after a lull, with status %+v", len(p.connects()), l.Status())
		}
		l.within(time.Second, "traffic on the new connection", l.flowsOver(H3))
	})
}

func TestMoreMovesThanOneConnectionCanMake(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		l.serve(script{})
		l.up()
		for range 40 {
			time.Sleep(time.Second)
			l.dropUDP(true)
			l.newMile()
			l.NetworkChanged()
			l.within(time.Second, "traffic on the new path", l.flowsOver(H3))
		}
	})
}

func TestNATRebindingNeedsNoNewTunnel(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		p := l.serve(script{})
		sockets := make(chan net.PacketConn, 16)
		l.config.ListenPacket = func(ctx context.Context, remote netip.AddrPort) (net.PacketConn, error) {
			socket, err := l.listenPacket(ctx, remote)
			sockets <- socket
			return socket, err
		}
		l.up()
		time.Sleep(time.Second)
		must(t, (<-sockets).(*netlab.Conn).Rebind(netip.MustParseAddrPort("203.0.113.7:0")))
		l.within(time.Second, "traffic", l.flows)
		if n := len(p.connects()); n != 1 {
			t.Errorf("%d tunnels", n)
		}
	})
}

func TestWakeAfterTheProxyForgotTheConnection(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		p := l.serve(script{})
		l.up()
		time.Sleep(2 * time.Minute)
		p.kill()
		l.serve(script{})
		l.machine.changes <- platform.Woke
		l.within(time.Second, "a new tunnel, before any traffic asks for one", func() bool { return l.Status().Reconnects == 1 })
	})
}

func TestShrunkenPathGetsANewConnection(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		l.serve(script{})
		l.up()
		l.within(20*time.Second, "a large MTU", func() bool { return l.flows() && l.machine.state().MTU > 1350 })
		l.mile.Load().Set(netlab.Shape{Delay: labRTT / 2, MTU: 1350})
		l.within(10*time.Second, "full packets to pass", func() bool {
			return isEchoReply(l.exchange(bigPing(inner4, origin4, l.machine.state().MTU)))
		})
	})
}

func TestGoAwayMovesToAnotherProxyWithoutAGap(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		first := l.serve(script{})
		l.config.Endpoints, l.config.Transport = []string{"192.0.2.1", "192.0.2.3"}, H2
		l.up()
		first.server.Drain()
		time.Sleep(10 * time.Second)
		if !l.flows() {
			t.Error("the tunnel was given up before there was another")
		}
		since := l.Status().Since
		l.serve(script{at: addr("192.0.2.3")})
		l.within(3*time.Second, "the other proxy", func() bool { return l.Status().Endpoint == "192.0.2.3:443" })
		if s := l.Status(); s.Since != since || !l.flows() {
			t.Errorf("there was a gap: %+v", s)
		}
	})
}

func TestRevokedTokenStopsRetriesAndHoldsRoutes(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		var revoked atomic.Bool
		p := l.serve(script{intercept: func(w http.ResponseWriter, r *http.Request) bool {
			return revoked.Load() && refuse(http.StatusUnauthorized, wire.ProxyStatus{})(w, r)
		}})
		l.up()
		revoked.Store(true)
		p.endStream()
		<-l.Done()
		wantFailure(t, l.Err(), ErrUnauthorized, "revoked")
		l.NetworkChanged()
		time.Sleep(time.Hour)
		if s := l.Status(); s.State != Down || s.Error == "" || len(p.connects()) != 2 || l.flows() || l.Status().Drops["no_tunnel"] != 1 {
			t.Errorf("%d requests, status %+v", len(p.connects()), l.Status())
		}
		l.wantRoutesHeld()
	})
}

func TestRetriesStopOnlyOnceEveryEndpointRefusesTheToken(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		unauthorized := refuse(http.StatusUnauthorized, wire.ProxyStatus{})
		l.serve(script{intercept: unauthorized})
		l.config.Endpoints = []string{"192.0.2.1", "192.0.2.3"}
		wantFailure(t, l.begin(), ErrUnauthorized, "192.0.2.1")
		time.Sleep(time.Minute)
		if err := l.Err(); err != nil {
			t.Fatalf("gave up while an endpoint had not answered: %v", err)
		}

		var revoked atomic.Bool
		p := l.serve(script{at: addr("192.0.2.3"), intercept: func(w http.ResponseWriter, r *http.Request) bool {
			return revoked.Load() && unauthorized(w, r)
		}})
		l.within(maxBackoff, "a tunnel from the other endpoint", l.flows)
		revoked.Store(true)
		p.endStream()
		<-l.Done()
		wantFailure(t, l.Err(), ErrUnauthorized, "revoked")
	})
}

func TestFailedStartLeavesAnEarlierKillSwitch(t *testing.T) {
	machine := newFakeHost()
	machine.refuseWith(func(platform.ClientState) error { return syscall.ENOSPC })
	config := Config{Endpoints: []string{proxy4.String()}, Settings: Settings{KillSwitch: true}}
	_, err := start(config, func(*Client) (host, error) { return machine, nil })
	if !errors.Is(err, syscall.ENOSPC) || machine.lifted {
		t.Errorf("got %v; the kill switch was lifted: %t", err, machine.lifted)
	}
}

func TestBrokenDeviceIsMadeAgain(t *testing.T) {
	for name, damage := range map[string]func(*fakeDevice){
		"writes fail": func(d *fakeDevice) { d.failing.Store(true) },
		"deleted":     func(d *fakeDevice) { _ = d.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			inLab(t, func(t *testing.T, l *lab) {
				l.serve(script{})
				l.up()
				damage(l.machine.current())
				l.within(3*time.Second, "traffic", l.flows)
				blocked := slices.ContainsFunc(l.machine.history(), func(s platform.ClientState) bool { return s.Interface == "" })
				if !blocked || l.machine.state().Interface == "" || !l.warns("made again") || l.Status().Reconnects > 0 {
					t.Errorf("states %+v, status %+v", l.machine.history(), l.Status())
				}
				l.wantRoutesHeld()
			})
		})
	}
}

func TestBriefWriteFailureKeepsTheDevice(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		l.serve(script{})
		l.up()
		d := l.machine.current()
		for i := range 60 {
			d.failing.Store(i%3 != 0)
			l.flows()
		}
		if l.machine.current() != d {
			t.Error("the device was made again")
		}
	})
}

func TestHostThatRefusesIsReportedAndTriedAgain(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		l.serve(script{})
		full := errors.New("the table is full")
		l.machine.refuseWith(func(platform.ClientState) error { return full })
		if err := l.begin(); !errors.Is(err, full) || l.Status().State != Connecting {
			t.Errorf("got %v in state %s", err, l.Status().State)
		}
		l.machine.refuseWith(nil)
		l.within(2*hostRetry, "the tunnel", func() bool { return l.Status().State == Up })
	})
}

func TestSetChangesTheHostOrNothing(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		l.serve(script{})
		l.up()
		l.within(10*time.Second, "a large MTU", func() bool { return l.flows() && l.Status().MTU > 1300 })
		narrow := Settings{Include: prefixes("10.0.0.0/8"), DNS: []netip.Addr{addr("10.0.0.53")}, RetxMin: 3, RetxMax: 3, MTU: 1300}
		must(t, l.Set(narrow))
		if status, host := l.Status().MTU, l.machine.state().MTU; status != narrow.MTU || host != narrow.MTU {
			t.Errorf("when Set returns, the MTU is %d in the status and %d on the host", status, host)
		}
		wantList(t, "routes", l.Status().Routes, narrow.Include)
		wantList(t, "resolvers", l.machine.state().DNS.Servers, narrow.DNS)
		if l.flows() || !l.ping(inner4, addr("10.1.1.1")) {
			t.Error("the filter did not follow")
		}
		l.within(10*time.Second, "the tunnel to follow", func() bool { return l.Status().RetxLimit == 3 })

		l.machine.refuseWith(func(s platform.ClientState) error {
			return map[bool]error{true: errors.New("no firewall")}[s.KillSwitch]
		})
		for _, bad := range []Settings{{MTU: 100}, {KillSwitch: true}} {
			if l.Set(bad) == nil {
				t.Errorf("%+v was accepted", bad)
			}
			if s := l.Status(); !slices.Equal(s.Routes, narrow.Include) || s.KillSwitch || s.State != Up || l.flows() {
				t.Errorf("after %+v: %+v", bad, s)
			}
		}
	})
}

func TestKillSwitchBlocksBeforeTheFirstTunnel(t *testing.T) {
	inLab(t, func(t *testing.T, l *lab) {
		l.config.KillSwitch = true
		wantFailure(t, l.begin(), ErrUnreachable)
		wantList(t, "blocked", l.machine.state().Blocked, prefixes("0.0.0.0/0", "::/0"))
		l.serve(script{opening: []wire.Capsule{assign(inner4), advertise("198.51.100.0/24")}})
		l.within(3*time.Second, "traffic", l.flows)
		if s := l.machine.state(); !s.KillSwitch || len(s.Blocked) > 0 {
			t.Errorf("a split tunnel has %+v", s)
		}
	})
}

func TestSlowOrLossyLinkIsNotGivenUp(t *testing.T) {
	for name, shape := range map[string]netlab.Shape{
		"satellite": {Delay: 350 * time.Millisecond},
		"lossy":     {Delay: labRTT / 2, Loss: 0.05},
	} {
		t.Run(name, func(t *testing.T) {
			inLab(t, func(t *testing.T, l *lab) {
				l.serve(script{})
				l.mile.Load().Set(shape)
				l.config.Transport = H3
				must(t, l.begin())
				for range 300 {
					l.flows()
					time.Sleep(200 * time.Millisecond)
				}
				time.Sleep(5 * time.Minute)
				if s := l.Status(); s.Reconnects > 0 || s.RxPackets < 200 {
					t.Errorf("status: %+v", s)
				}
			})
		})
	}
}

func TestOutageEnds(t *testing.T) {
	for _, extensions := range [][]string{nil, {"none"}} {
		for _, outage := range []time.Duration{500 * time.Millisecond, 3 * time.Second, 90 * time.Second} {
			inLab(t, func(t *testing.T, l *lab) {
				l.serve(script{})
				l.config.Extensions, l.config.DialTCP = extensions, nil
				l.up()
				l.within(5*time.Second, "the MTU to be found", func() bool { return l.flows() && l.Status().MTU > minIPv6MTU })
				l.dropUDP(true)
				for end := time.Now().Add(outage); time.Now().Before(end); {
					l.flows()
				}
				if s := l.Status(); (s.State == Reconnecting) != (outage > time.Second) {
					t.Errorf("%s after %v, with extensions %v", s.State, outage, extensions)
				}
				l.dropUDP(false)
				l.within(2*time.Second, "traffic", l.flows)
				l.wantRoutesHeld()
			})
		}
	}
}
