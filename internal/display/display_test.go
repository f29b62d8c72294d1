package display

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unicode/utf8"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/daemon"
)

var now = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

func lossyTunnel() daemon.Status {
	return daemon.Status{Profile: "work", Status: client.Status{
		State: client.Up, Since: now.Add(-75 * time.Minute), Reconnects: 1,
		Endpoint: "vpn.example.net:443", Remote: netip.MustParseAddrPort("192.0.2.1:443"), Transport: client.H3,
		Interface: "tun0", Addresses: []netip.Prefix{netip.MustParsePrefix("100.96.0.2/32")}, KillSwitch: true,
		Routes: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("2001:db8::/32")},
		DNS:    []netip.Addr{netip.MustParseAddr("100.96.0.1")}, Extensions: []string{"ping", "retrans"},
		RTT1: new(10.2), RTT2: new(90.0), Loss: new(0.021), QueueUp: new(0.44), QueueDown: new(3.0),
		RetxLimit: 8, Retransmitted: 310, Repaired: 1204, MTU: 1380, Controller: "delay", PacingMbit: new(48.2),
		RxBytes: 999_900_000, TxBytes: 3_140_000, Drops: map[string]uint64{"lost": 2, "codel": 17},
	}}
}

func TestStatusSaysWhatTheTunnelDoes(t *testing.T) {
	const want = `State      up for 1 h 15 min; reconnected once
Proxy      vpn.example.net:443 (192.0.2.1:443) over HTTP/3; profile work
Addresses  100.96.0.2 on tun0
Routes     all IPv4, 2001:db8::/32; kill switch on
DNS        100.96.0.1
Path       10 ms to the proxy and back; 90 ms beyond it; 2.1% loss
Repair     a lost packet is resent up to 8 times; 1204 packets repaired on the
           way in, 310 resent on the way out
Queue      adds 3 ms down, 0.4 ms up; paced by delay at 48 Mbit/s
MTU        1380
Traffic    1 GB received, 3.1 MB sent
Dropped    17 to slow a sender down, 2 lost beyond repair
`
	if got := Status(lossyTunnel(), now, Style{Width: 80}); got != want {
		t.Errorf("got\n%s", got)
	}
}

func TestStatusNamesWhatStaysOutsideTheTunnel(t *testing.T) {
	excluded := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("198.51.100.7/32")}
	for want, outside := range map[string]client.Settings{
		"/32, except the LAN;":                                {AllowLAN: true},
		"/32, except 192.0.2.0/24;":                           {Exclude: excluded[:1]},
		"/32, except the LAN and 192.0.2.0/24, 198.51.100.7;": {AllowLAN: true, Exclude: excluded},
	} {
		s := lossyTunnel()
		s.AllowLAN, s.Exclude = outside.AllowLAN, outside.Exclude
		if got := Status(s, now, Style{}); !strings.Contains(got, want) {
			t.Errorf("no %q in\n%s", want, got)
		}
	}
}

func TestStatusNamesAKillSwitchBeforeTheTunnelIsUp(t *testing.T) {
	for _, on := range []bool{false, true} {
		got := Status(daemon.Status{Status: client.Status{State: client.Connecting, KillSwitch: on}}, now, Style{})
		if strings.Contains(got, "blocked by the kill switch") != on {
			t.Errorf("with the kill switch %v:\n%s", on, got)
		}
	}
}

func TestStatusSaysThatRoutesAreHeldWithoutATunnel(t *testing.T) {
	for state, held := range map[client.State]bool{client.Up: false, client.Reconnecting: true, client.Down: true} {
		s := lossyTunnel()
		s.State = state
		if got := Status(s, now, Style{}); strings.Contains(got, "blocked until") != held {
			t.Errorf("while %s:\n%s", state, got)
		}
	}
}

func TestFoldHangsUnderTheLabel(t *testing.T) {
	const text = "ok    short\nbad   one two three four five six seven\n"
	for width, want := range map[int]string{0: text, 80: text, 30: "ok    short\nbad   one two three four five\n      six seven\n"} {
		if got := (Style{Width: width}).Fold(text, 6); got != want {
			t.Errorf("at width %d: %q", width, got)
		}
	}
}

func TestStatusSaysWhyTheLimitIs0(t *testing.T) {
	for want, change := range map[string]func(*daemon.Status){
		"left to TCP":         func(s *daemon.Status) { s.Transport = client.H2 },
		"was not agreed":      func(s *daemon.Status) { s.Extensions = nil },
		"by your settings":    func(s *daemon.Status) { s.RetxOff = true },
		"until traffic shows": func(s *daemon.Status) { s.RTT2 = nil },
		"so near the proxy":   func(s *daemon.Status) { s.RTT2 = new(2.0) },
	} {
		s := lossyTunnel()
		s.RetxLimit = 0
		change(&s)
		if got := Status(s, now, Style{}); !strings.Contains(got, want) {
			t.Errorf("no %q in\n%s", want, got)
		}
	}
}

func TestAPeerCannotControlTheTerminal(t *testing.T) {
	s := lossyTunnel()
	const hostile = "\x1b[2J\nState      forged"
	s.Error, s.Warnings, s.DNSDomains = hostile, []string{hostile}, []string{hostile}
	for _, got := range []string{Status(s, now, Style{}), Connected(s)} {
		if strings.Contains(got, "\x1b") || strings.Contains(got, "\nState") {
			t.Errorf("got %q", got)
		}
	}
}

func TestOnlyATerminalGetsColour(t *testing.T) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	defer w.Close()
	if style := StyleOf(w); style.Colour || style.Screen {
		t.Errorf("a pipe has the style %+v", style)
	}
	if got := Status(lossyTunnel(), now, Style{Colour: true}); !strings.Contains(got, "\x1b[32mup") {
		t.Errorf("got %q", got)
	}
}

func TestGraphsFollowTheCounters(t *testing.T) {
	var h history
	s := lossyTunnel()
	for i, total := range []uint64{0, 0, 500_000, 1_500_000, 100, 1_000_100} { // the daemon restarts once
		s.RxBytes = total
		h.add(s, now.Add(time.Duration(i)*time.Second))
	}
	if got := h.frame(s, now, Style{}); !strings.Contains(got, " ▁▅█ █   8 Mbit/s  peak 8 Mbit/s\n") || !strings.Contains(got, "14 ms  peak 14 ms") {
		t.Errorf("got\n%s", got)
	}
	for range 2 * maxSamples {
		h.add(s, now)
	}
	if len(h.loss) != maxSamples {
		t.Errorf("%d samples are kept", len(h.loss))
	}
	lines := strings.Split(h.frame(s, now, Style{Screen: true, ASCII: true, Width: 50, Height: 12}), clearLine+"\n")
	for _, line := range lines {
		line = strings.TrimSuffix(strings.TrimPrefix(line, home), clearBelow)
		if len(lines) > 12 || len(line) > 50 || len(line) != utf8.RuneCountInString(line) {
			t.Errorf("%q, of %d lines, does not fit a small ASCII screen", line, len(lines))
		}
	}
}

func TestPollOutlastsADaemonThatRestarts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 2500*time.Millisecond)
		defer cancel()
		var states []client.State
		err := Poll(ctx, func(context.Context) (daemon.Status, error) {
			if len(states) == 1 {
				return daemon.Status{}, errors.New("it stopped")
			}
			return lossyTunnel(), nil
		}, func(s daemon.Status) error {
			states = append(states, s.State)
			return nil
		})
		if err != nil || !slices.Equal(states, []client.State{client.Up, client.Down, client.Up}) {
			t.Errorf("got %v, %v", states, err)
		}
	})
}
