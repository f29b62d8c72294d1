package proxy

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/lease"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/policy"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

const (
	resolveTimeout = 5 * time.Second
	// maxTargets bounds the addresses taken from one name.
	maxTargets = 64
	// maxLookups bounds the names that one user has the proxy resolve at a time.
	maxLookups = 64
)

// extensionHeaders are the numbers that never name a packet's protocol (RFC 9484, section 4.8).
var extensionHeaders = []uint8{0, 43, 44, 60}

// scope is what a request limits its tunnel to (RFC 9484, section 4.6).
type scope struct {
	targets  []netip.Prefix // nil for any
	protocol uint8          // 0 for any
}

func (s *scope) limited() bool { return s.targets != nil || s.protocol != 0 }

func (s *scope) has(f lease.Family) bool {
	return s.targets == nil || slices.ContainsFunc(s.targets, func(p netip.Prefix) bool { return lease.FamilyOf(p.Addr()) == f })
}

// covers reports whether a packet to or from remote is within the scope. ICMP
// is, whatever the protocol.
func (s *scope) covers(remote netip.Addr, info *packet.Info) bool {
	if s.protocol != 0 && info.Protocol != s.protocol && !packet.IsICMP(info) {
		return false
	}
	return s.targets == nil || slices.ContainsFunc(s.targets, func(p netip.Prefix) bool { return p.Contains(remote) })
}

// receives reports whether a packet for the client is within the scope. An ICMP
// error may come from anywhere, so the packet that it quotes decides (RFC 9484, section 11).
func (s *scope) receives(b *packet.Buffer) bool {
	var quoted packet.Info
	if packet.Quoted(b.Bytes(), &b.Info, &quoted) {
		return quoted.Src == b.Info.Dst && s.covers(quoted.Dst, &quoted)
	}
	return s.covers(b.Info.Src, &b.Info)
}

// resolveScope turns a host name into addresses, and keeps the targets that a client can reach.
func (p *Proxy) resolveScope(ctx context.Context, user string, asked wire.Scope) (scope, *refusal) {
	if asked.HasProtocol && slices.Contains(extensionHeaders, asked.Protocol) {
		return scope{}, &refusal{"scope", http.StatusForbidden, "http_request_denied", "ipproto names an extension header"}
	}
	s := scope{protocol: asked.Protocol}
	switch {
	case asked.Prefix.IsValid():
		s.targets = []netip.Prefix{asked.Prefix}
	case asked.Host != "":
		addrs, no := p.lookUp(ctx, user, asked.Host)
		if no != nil {
			return scope{}, no
		}
		for _, addr := range addrs[:min(len(addrs), maxTargets)] {
			s.targets = append(s.targets, policy.Single(addr.Unmap().WithZone("")))
		}
	default:
		return s, nil
	}
	if s.targets = slices.DeleteFunc(s.targets, p.outOfReach); len(s.targets) == 0 {
		return scope{}, &refusal{"scope", http.StatusForbidden, "destination_ip_prohibited", "this proxy offers no route to the target"}
	}
	return s, nil
}

func (p *Proxy) lookUp(ctx context.Context, user, host string) ([]netip.Addr, *refusal) {
	defer p.countLookups(user, -1)
	if p.countLookups(user, +1) > maxLookups {
		return nil, overLimit("user_limit", http.StatusTooManyRequests, "this user has %d names being resolved, which is the limit", maxLookups)
	}
	ctx, cancel := context.WithTimeout(ctx, resolveTimeout)
	defer cancel()
	addrs, err := p.resolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return nil, dnsRefusal(err)
	}
	return addrs, nil
}

func (p *Proxy) countLookups(user string, change int) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.lookups[user] += change; p.lookups[user] == 0 {
		delete(p.lookups, user)
	}
	return p.lookups[user]
}

// dnsRefusal leaves out the error's text, which names the host's resolver.
func dnsRefusal(err error) *refusal {
	dns, ok := errors.AsType[*net.DNSError](err)
	switch {
	case ok && dns.IsTimeout:
		return &refusal{"dns", http.StatusGatewayTimeout, "dns_timeout", "the resolver did not answer"}
	case ok && dns.IsNotFound:
		return &refusal{"dns", http.StatusBadGateway, "dns_error", "the target has no address"}
	}
	return &refusal{"dns", http.StatusBadGateway, "dns_error", "the target could not be resolved"}
}

func (p *Proxy) outOfReach(target netip.Prefix) bool {
	r := p.rules.Load()
	switch {
	case !p.pool.Has(lease.FamilyOf(target.Addr())):
		return true
	case r.ClientToClient && p.owners.Load().OverlapsPrefix(target):
		return false
	case target.IsSingleIP():
		return !r.policy.Reaches(target.Addr())
	}
	return !slices.ContainsFunc(r.offered, target.Overlaps)
}
