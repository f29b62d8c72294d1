// Package display words a tunnel's status and settings for a person at a terminal.
package display

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/daemon"
	"github.com/tunnelctl/tunnelctl/internal/drop"
)

// maxListed is how many items of a list the table shows; --json has them all.
const maxListed = 6

// table collects labelled rows.
type table struct {
	style Style
	lines []string
}

// row adds the parts that are not empty, if there are any. Parts may come from the proxy.
func (t *table) row(label string, colour colour, parts ...string) {
	if text := join("; ", parts...); text != "" {
		for _, line := range wrap(config.Printable(text), t.style.Width-labelWidth) {
			t.lines = append(t.lines, t.style.paint(dim, fmt.Sprintf("%-*s", labelWidth, label))+t.style.paint(colour, line))
			label = ""
		}
	}
}

func (t *table) String() string { return strings.Join(t.lines, "\n") + "\n" }

// Status returns the table that "status" prints.
func Status(s daemon.Status, now time.Time, style Style) string {
	t := &table{style: style}
	t.headline(s, now)
	t.details(s)
	return t.String()
}

func (t *table) headline(s daemon.Status, now time.Time) {
	state, colour := string(s.State), yellow
	switch s.State {
	case client.Up:
		colour = green
	case client.Down:
		colour = red
	}
	if !s.Since.IsZero() {
		state += " for " + duration(now.Sub(s.Since))
	}
	t.row("State", colour, state, when(s.Reconnects > 0, "reconnected "+times(s.Reconnects)))
	t.row("Error", red, s.Error)
	for _, warning := range s.Warnings {
		t.row("Warning", yellow, warning)
	}
	if s.State == client.Down && s.Error == "" && len(s.Warnings) == 0 {
		t.row("", plain, "connect with `tunnelctl up`")
	}
}

func (t *table) details(s daemon.Status) {
	t.row("Proxy", plain, proxy(s), when(s.Profile != "", "profile "+s.Profile))
	if len(s.Addresses) > 0 {
		t.row("Addresses", plain, addresses(s))
		held := s.State != client.Up && len(s.Routes) > 0
		t.row("Routes", plain, routes(s.Routes)+exceptions(s), when(s.KillSwitch, "kill switch on"), when(held, "blocked until the tunnel is up, or `tunnelctl down`"))
		t.row("Offers", plain, list(s.Advertised))
		t.row("DNS", plain, dns(s))
	} else if s.KillSwitch {
		t.row("Routes", yellow, "blocked by the kill switch until the tunnel is up, or `tunnelctl down`")
	}
	t.row("Listening", plain, listeners(s))
	if s.State == client.Up {
		t.row("Path", plain, path(s)...)
		t.row("Repair", plain, repair(s)...)
		t.row("Queue", plain, queue(s)...)
		t.row("MTU", plain, mtu(s))
	}
	if s.State != client.Down && s.State != client.Connecting {
		t.row("Traffic", plain, fmt.Sprintf("%s received, %s sent", size(s.RxBytes), size(s.TxBytes)))
		t.row("Dropped", plain, drops(s.Drops))
	}
}

// Connected returns what "up" prints.
func Connected(s daemon.Status) string {
	lines := []string{fmt.Sprintf("Connected to %s as %s.", proxy(s), addresses(s))}
	if open := listeners(s); open != "" {
		lines = append(lines, "Listening: "+open+".")
	}
	for _, warning := range s.Warnings {
		lines = append(lines, "Warning: "+warning)
	}
	for i, line := range lines {
		lines[i] = config.Printable(line)
	}
	return strings.Join(lines, "\n") + "\n"
}

var transports = map[client.Transport]string{client.H3: "HTTP/3", client.H2: "HTTP/2", client.H1: "HTTP/1.1"}

func proxy(s daemon.Status) string {
	return join(" ", s.Endpoint,
		when(s.Remote.IsValid() && s.Remote.String() != s.Endpoint, "("+s.Remote.String()+")"),
		when(transports[s.Transport] != "", "over "+transports[s.Transport]))
}

func addresses(s daemon.Status) string {
	return list(s.Addresses) + when(s.Interface != "" && listeners(s) == "", " on "+s.Interface)
}

func routes(prefixes []netip.Prefix) string {
	var whole []string
	rest := slices.DeleteFunc(slices.Clone(prefixes), func(p netip.Prefix) bool {
		if p.Bits() == 0 {
			whole = append(whole, map[bool]string{true: "IPv4", false: "IPv6"}[p.Addr().Is4()])
		}
		return p.Bits() == 0
	})
	return cmp.Or(join(", ", when(whole != nil, "all "+strings.Join(whole, " and ")), list(rest)), "none")
}

// exceptions names what stays outside the tunnel although a route may cover it.
func exceptions(s daemon.Status) string {
	outside := join(" and ", when(s.AllowLAN, "the LAN"), list(s.Exclude))
	return when(outside != "" && len(s.Routes) > 0, ", except "+outside)
}

func dns(s daemon.Status) string {
	if len(s.DNS) == 0 {
		return "none from the tunnel"
	}
	return list(s.DNS) + when(len(s.DNSDomains) > 0, " for "+strings.Join(s.DNSDomains, ", "))
}

func listeners(s daemon.Status) string {
	return join(", ", when(s.SOCKS5 != "", "SOCKS5 on "+s.SOCKS5), when(s.HTTPProxy != "", "HTTP proxy on "+s.HTTPProxy), join(", ", s.Forwards...))
}

func path(s daemon.Status) []string {
	return []string{
		cmp.Or(measured(s.RTT1, millis, " to the proxy and back"), "not measured yet"),
		measured(s.RTT2, millis, " beyond it"),
		measured(s.Loss, percent, " loss"),
	}
}

func repair(s daemon.Status) []string {
	done := when(s.Retransmitted+s.Repaired > 0, fmt.Sprintf("%s repaired on the way in, %d resent on the way out", count(s.Repaired, "packet"), s.Retransmitted))
	var now string
	switch {
	case s.Transport != client.H3:
		now = "left to TCP"
	case !slices.Contains(s.Extensions, "retrans"):
		now = "off: the retrans extension was not agreed with the proxy"
	case s.RetxLimit > 0:
		now = "a lost packet is resent " + when(s.RetxLimit > 1, "up to ") + times(s.RetxLimit)
	case s.RetxOff:
		now = "off by your settings"
	case s.RTT1 == nil || s.RTT2 == nil:
		now = "limit 0 until traffic shows how far away its destinations are"
	default:
		now = "limit 0: destinations are so near the proxy that their own resends are as quick"
	}
	return []string{now, done}
}

func queue(s daemon.Status) []string {
	delay := join(", ", measured(s.QueueDown, millis, " down"), measured(s.QueueUp, millis, " up"))
	control := map[string]string{"delay": "paced by delay", "reno": "paced by QUIC's Reno", "tcp": "paced by TCP"}[s.Controller]
	if control != "" && s.PacingMbit != nil {
		control += " at " + rate(*s.PacingMbit*1e6)
	}
	return []string{when(delay != "", "adds "+delay), control}
}

func mtu(s daemon.Status) string {
	state := map[string]string{
		"base": " (still probing)", "searching": " (still probing)", "error": " (the path drops even small probes)",
	}[s.PMTUState]
	return fmt.Sprint(s.MTU, state)
}

var dropWords = map[string]string{
	drop.Source.String():         "from an address not the tunnel's",
	drop.NoRoute.String():        "with no route",
	drop.TooBig.String():         "too big",
	drop.QueueFull.String():      "at a full queue",
	drop.CoDel.String():          "to slow a sender down",
	drop.Lost.String():           "lost beyond repair",
	drop.Duplicate.String():      "as duplicates",
	drop.UnknownContext.String(): "of an unknown kind",
	drop.ReceiveFull.String():    "arriving too fast",
	drop.RateLimited.String():    "past a rate limit",
	drop.NoTunnel.String():       "while not connected",
	drop.Device.String():         "refused by the device",
}

// drops lists the counts, largest first.
func drops(counts map[string]uint64) string {
	var parts []string
	for _, reason := range slices.SortedFunc(maps.Keys(counts), func(a, b string) int {
		return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b))
	}) {
		parts = append(parts, when(counts[reason] > 0, fmt.Sprint(counts[reason], " ", cmp.Or(dropWords[reason], reason))))
	}
	return join(", ", parts...)
}
