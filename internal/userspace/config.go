// Package userspace carries a tunnel's traffic without privileges. At the
// client, a Host offers SOCKS5, an HTTP proxy and port forwards. At the proxy, a
// Forwarder turns packets into calls on ordinary sockets.
package userspace

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strconv"
	"strings"

	"github.com/tunnelctl/tunnelctl/internal/drop"
)

const maxForwards = 256

// Config describes a Host.
type Config struct {
	// SOCKS5 and HTTPProxy are addresses to listen on, if not empty: PORT or
	// :PORT for loopback, or ADDRESS:PORT.
	SOCKS5, HTTPProxy string
	// Forwards lists port forwards, each [tcp:|udp:][BIND:]PORT:HOST:PORT.
	Forwards []string
	// Drops and Logger may be nil.
	Drops  *drop.Counters
	Logger *slog.Logger
}

// Kind is what a Listener offers.
type Kind string

// The kinds.
const (
	SOCKS5     Kind = "socks5"
	HTTPProxy  Kind = "http"
	TCPForward Kind = "tcp"
	UDPForward Kind = "udp"
)

// Listener is a way into the tunnel.
type Listener struct {
	Kind   Kind
	Addr   netip.AddrPort
	Target string // HOST:PORT, for a forward
}

func (l Listener) String() string {
	s := fmt.Sprintf("%s://%v", l.Kind, l.Addr)
	if l.Target != "" {
		s += " -> " + l.Target
	}
	return s
}

// Check reports what Start would refuse in cfg. It opens nothing.
func (cfg Config) Check() error {
	_, err := cfg.listeners()
	return err
}

func (cfg Config) listeners() ([]Listener, error) {
	var all []Listener
	for _, p := range []struct {
		kind       Kind
		name, text string
	}{{SOCKS5, "SOCKS5", cfg.SOCKS5}, {HTTPProxy, "HTTP proxy", cfg.HTTPProxy}} {
		if p.text == "" {
			continue
		}
		addr, err := parseListen(splitFields(p.text))
		if err != nil {
			return nil, fmt.Errorf("%s address %q: %w", p.name, p.text, err)
		}
		all = append(all, Listener{Kind: p.kind, Addr: addr})
	}
	if len(cfg.Forwards) > maxForwards {
		return nil, fmt.Errorf("%d forwards are more than the %d allowed", len(cfg.Forwards), maxForwards)
	}
	for _, text := range cfg.Forwards {
		l, err := parseForward(text)
		if err != nil {
			return nil, fmt.Errorf("forward %q: %w", text, err)
		}
		all = append(all, l)
	}
	for i, a := range all {
		for _, b := range all[:i] {
			if a.Addr == b.Addr && a.Addr.Port() != 0 && (a.Kind == UDPForward) == (b.Kind == UDPForward) {
				return nil, fmt.Errorf("%v and %v need the same port", b, a)
			}
		}
	}
	return all, nil
}

// splitFields splits at the colons that are outside brackets.
func splitFields(text string) []string {
	var fields []string
	start, inside := 0, false
	for i, c := range text {
		switch {
		case c == '[' || c == ']':
			inside = c == '['
		case c == ':' && !inside:
			fields, start = append(fields, text[start:i]), i+1
		}
	}
	return append(fields, text[start:])
}

// parseAddr reads an IP address, in brackets if it is IPv6.
func parseAddr(text string) (netip.Addr, bool) {
	a, err := netip.ParseAddrPort(text + ":0")
	return a.Addr().Unmap(), err == nil
}

func parsePort(text string) (uint16, error) {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return 0, fmt.Errorf("%q is not a port number", text)
	}
	return uint16(port), nil
}

func parseListen(fields []string) (netip.AddrPort, error) {
	if len(fields) > 2 {
		return netip.AddrPort{}, errors.New("want PORT or ADDRESS:PORT, with an IPv6 address in brackets")
	}
	ip := loopback4
	if len(fields) == 2 && fields[0] != "" && fields[0] != "localhost" {
		var ok bool
		if ip, ok = parseAddr(fields[0]); !ok {
			return netip.AddrPort{}, fmt.Errorf("%q is not an IP address to listen on", fields[0])
		}
	}
	port, err := parsePort(fields[len(fields)-1])
	return netip.AddrPortFrom(ip, port), err
}

func parseForward(text string) (Listener, error) {
	l, fields := Listener{Kind: TCPForward}, splitFields(text)
	if kind := Kind(fields[0]); kind == TCPForward || kind == UDPForward {
		l.Kind, fields = kind, fields[1:]
	}
	if len(fields) != 3 && len(fields) != 4 {
		return l, errors.New("want [tcp:|udp:][BIND:]PORT:HOST:PORT, with IPv6 addresses in brackets")
	}
	var err error
	if l.Addr, err = parseListen(fields[:len(fields)-2]); err != nil {
		return l, err
	}
	host := fields[len(fields)-2]
	if _, ok := parseAddr(host); !ok && !validName(host) {
		return l, fmt.Errorf("%q is neither an IP address nor a host name", host)
	}
	port, err := parsePort(fields[len(fields)-1])
	if err == nil && port == 0 {
		err = errors.New("the destination's port cannot be 0")
	}
	l.Target = host + ":" + strconv.Itoa(int(port))
	return l, err
}

// validName reports whether name can be looked up in the DNS as a host.
func validName(name string) bool {
	name = strings.TrimSuffix(name, ".")
	for label := range strings.SplitSeq(name, ".") {
		if label == "" || len(label) > 63 || strings.ContainsFunc(label, func(c rune) bool {
			return !strings.ContainsRune("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_", c)
		}) {
			return false
		}
	}
	return len(name) <= 253
}
