package doctor

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/tunnelctl/tunnelctl/client"
)

// reach checks the name, UDP and TCP. It returns the answers that came by a transport which cfg allows.
func (e *exam) reach(ctx context.Context, cfg client.Config) []answer {
	endpoints := make([]*endpoint, len(cfg.Endpoints))
	var wg sync.WaitGroup
	for i, text := range cfg.Endpoints {
		wg.Go(func() { endpoints[i] = probe(ctx, cfg, text) })
	}
	wg.Wait()
	return e.judgeReach(endpoints, cfg.Transport)
}

// progress ranks endpoints by how far they got.
func (ep *endpoint) progress() (n int) {
	for _, err := range []error{ep.lookupErr, ep.udp.err, ep.tcp.err} {
		if err == nil {
			n++
		}
	}
	if ep.answered() {
		n++
	}
	return n
}

func (ep *endpoint) answered() bool { return ep.udp.err == nil || ep.tcp.err == nil }

// judgeReach speaks of the best endpoint, since the client needs only one.
func (e *exam) judgeReach(endpoints []*endpoint, transport client.Transport) (seen []answer) {
	ep := slices.MaxFunc(endpoints, func(a, b *endpoint) int { return a.progress() - b.progress() })
	if !e.name(ep, endpoints) {
		return nil
	}
	if !ep.answered() {
		cause := tcpCause(ep, unreachable)
		e.note(failed, checkUDP, cause, "%s", failure(ep.hostPort, ep.udp.err))
		e.note(failed, checkTCP, cause, "%s", failure(ep.hostPort, ep.tcp.err))
		return nil
	}
	onlyUDP, onlyTCP := transport == client.H3, transport == client.H2 || transport == client.H1
	for _, way := range []struct {
		check            Check
		answer           answer
		cause            Cause
		required, barred bool
	}{
		{checkUDP, ep.udp, udpBlocked, onlyUDP, onlyTCP},
		{checkTCP, ep.tcp, tcpCause(ep, tcpBlocked), onlyTCP, onlyUDP},
	} {
		switch a := way.answer; {
		case a.err == nil:
			e.pass(way.check, "%s shook hands in %v", a.remote, a.took.Round(time.Millisecond))
			if !way.barred {
				seen = append(seen, a)
			}
		case way.required:
			e.note(failed, way.check, way.cause, "%s, and --transport is %s", failure(ep.hostPort, a.err), transport)
		case !way.barred:
			e.note(warning, way.check, way.cause, "%s", failure(ep.hostPort, a.err))
		}
	}
	return seen
}

func (e *exam) name(ep *endpoint, all []*endpoint) bool {
	var silent []string
	for _, other := range all {
		if !other.answered() {
			silent = append(silent, other.hostPort)
		}
	}
	host, _, _ := net.SplitHostPort(ep.hostPort)
	dnsErr, _ := errors.AsType[*net.DNSError](ep.lookupErr)
	switch {
	case ep.answered() && len(silent) > 0:
		e.note(warning, checkName, endpointDown, "%s answers, but not %s", ep.hostPort, join(silent))
	case net.ParseIP(host) != nil:
		e.pass(checkName, "%s needs no look-up", host)
	case ep.lookupErr == nil:
		e.pass(checkName, "%s is %s", host, join(ep.addrs))
	case ep.webProxy != nil:
		e.pass(checkName, "%s is left to the web proxy", host)
	case dnsErr != nil && dnsErr.IsNotFound:
		e.note(failed, checkName, unknownName, "%s has no address", host)
		return false
	default:
		e.note(failed, checkName, noResolver, "%v", ep.lookupErr)
		return false
	}
	return true
}

// tcpCause explains why TCP failed. It also speaks for UDP, whose failures are all silence.
func tcpCause(ep *endpoint, otherwise Cause) Cause {
	_, otherProtocol := errors.AsType[tls.RecordHeaderError](ep.tcp.err)
	switch {
	case otherProtocol:
		return notTLS
	case ep.webProxy != nil:
		return webProxyFailed
	case ep.answered():
		return otherwise
	case noRoute(ep.tcp.err):
		return noNetwork
	case errors.Is(ep.tcp.err, syscall.ECONNREFUSED):
		return notListening
	}
	return otherwise
}

func failure(hostPort string, err error) string {
	if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() {
		return "no answer from " + hostPort
	}
	return fmt.Sprintf("%s: %v", hostPort, err)
}
