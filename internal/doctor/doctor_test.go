package doctor

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/tunnelctl/tunnelctl/client"
)

func quietExam() *exam { return &exam{progress: func(Finding) {}} }

func TestEveryCauseIsInTheManual(t *testing.T) {
	page, err := os.ReadFile("../../docs/troubleshooting.md")
	if err != nil {
		t.Fatal(err)
	}
	for cause := range remedies {
		if !strings.Contains(string(page), fmt.Sprintf("| `%s` |", cause)) {
			t.Errorf("docs/troubleshooting.md has no row for %s", cause)
		}
	}
}

func TestFirstFailureOutranksWarnings(t *testing.T) {
	e := quietExam()
	e.note(warning, checkUDP, udpBlocked, "")
	e.note(failed, checkDNS, dnsSilent, "")
	e.note(failed, checkToken, badCredentials, "the proxy says \x1b[2J\nok")
	r := e.report()
	if r.OK || r.Cause != badCredentials || len(r.Checks) != len(checks) {
		t.Errorf("got %+v", r)
	}
	if want := "\ncredentials-refused: " + remedies[badCredentials] + "\n"; r.Advice() != want {
		t.Errorf("the advice is %q", r.Advice())
	}
	if line := e.findings[2].Line(); strings.ContainsAny(strings.TrimSuffix(line, "\n"), "\x1b\n") {
		t.Errorf("a peer's control characters reach the terminal: %q", line)
	}
}

func TestTCPByChoiceIsNoFault(t *testing.T) {
	for warning, want := range map[string]Cause{"UDP does not reach the proxy": udpBlocked, "something else": degraded} {
		e := quietExam()
		e.running(t.Context(), client.Status{
			State: client.Up, Transport: client.H2, SOCKS5: "127.0.0.1:1080", MTU: 1400,
			Extensions: []string{"ping", "timestamp", "transport-info"}, Warnings: []string{warning},
		})
		if got := e.report().Cause; got != want {
			t.Errorf("with the warning %q, the cause is %q, want %q", warning, got, want)
		}
	}
}

func TestReachOfSeveralEndpoints(t *testing.T) {
	silence, closed := answer{err: context.DeadlineExceeded}, answer{err: syscall.ECONNREFUSED}
	good := &endpoint{hostPort: "good.example:443"}
	dead := &endpoint{hostPort: "dead.example:443", udp: silence, tcp: closed}
	nameless := endpoint{hostPort: "x.example:443", lookupErr: &net.DNSError{IsNotFound: true}, udp: silence, tcp: silence}
	viaWeb, viaBrokenWeb := nameless, nameless
	viaWeb.webProxy, viaWeb.tcp = new(url.URL), answer{}
	viaBrokenWeb.webProxy, viaBrokenWeb.tcp = new(url.URL), closed
	for _, c := range []struct {
		endpoints []*endpoint
		transport client.Transport
		cause     Cause
		usable    int
	}{
		{[]*endpoint{dead, good}, client.Auto, endpointDown, 2},
		{[]*endpoint{&nameless, dead}, client.Auto, notListening, 0},
		{[]*endpoint{&viaWeb}, client.H2, "", 1},
		{[]*endpoint{&viaWeb}, client.H3, udpBlocked, 0},
		{[]*endpoint{&viaBrokenWeb}, client.Auto, webProxyFailed, 0},
	} {
		e := quietExam()
		seen := e.judgeReach(c.endpoints, c.transport)
		if r := e.report(); r.Cause != c.cause || len(seen) != c.usable || r.OK != (c.usable > 0) {
			t.Errorf("want %q and %d answers, got %d and %+v", c.cause, c.usable, len(seen), e.findings)
		}
	}
}

func TestResolverVerdicts(t *testing.T) {
	for code, want := range map[dnsmessage.RCode]Cause{
		dnsmessage.RCodeSuccess: "", dnsmessage.RCodeNameError: "",
		dnsmessage.RCodeRefused: dnsFailing, dnsmessage.RCodeServerFailure: dnsFailing,
	} {
		dial := func(context.Context, string, string) (net.Conn, error) {
			ours, theirs := net.Pipe()
			go func() {
				query := make([]byte, 512)
				n, _ := theirs.Read(query)
				query[2], query[3] = 0x80, byte(code)
				_, _ = theirs.Write(query[:n])
			}()
			return ours, nil
		}
		if got := ask(t.Context(), dial, netip.MustParseAddr("192.0.2.53"), "example.com"); got != want {
			t.Errorf("%v gives %q, want %q", code, got, want)
		}
	}
}

func TestTunnelThatLeadsNowhere(t *testing.T) {
	e := quietExam()
	if e.routesOffered(client.Status{}, client.Config{}) || e.report().Cause != noRoutes {
		t.Errorf("with no routes: %+v", e.findings)
	}
	for route, want := range map[string]Cause{"0.0.0.0/0": noDNS, "10.0.0.0/8": ""} {
		e := quietExam()
		e.dns(t.Context(), client.Status{Routes: []netip.Prefix{netip.MustParsePrefix(route)}}, nil)
		if got := e.report().Cause; got != want {
			t.Errorf("%s with no resolver gives %q, want %q", route, got, want)
		}
	}
}
