package doctor

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/tunnelctl/tunnelctl/client"
)

const (
	maxResolvers = 4
	queryRepeat  = time.Second
)

type dialFunc func(ctx context.Context, network, address string) (net.Conn, error)

// dns asks the tunnel's resolvers one question. An answer also shows that packets cross the tunnel.
func (e *exam) dns(ctx context.Context, s client.Status, dial dialFunc) {
	if len(s.DNS) == 0 {
		if slices.ContainsFunc(s.Routes, func(p netip.Prefix) bool { return p.Bits() == 0 }) {
			e.note(warning, checkDNS, noDNS, "the tunnel takes all traffic but has no resolver, so one on the LAN is out of reach")
		} else {
			e.pass(checkDNS, "the host keeps its own resolver")
		}
		return
	}
	name := "example.com"
	if len(s.DNSDomains) > 0 {
		name = strings.TrimSuffix(s.DNSDomains[0], ".")
	}
	servers := s.DNS[:min(len(s.DNS), maxResolvers)]
	causes := make([]Cause, len(servers))
	var wg sync.WaitGroup
	for i, server := range servers {
		wg.Go(func() { causes[i] = ask(ctx, dial, server, name) })
	}
	wg.Wait()
	result := failed
	if slices.Contains(causes, "") {
		result = warning
	}
	switch i := slices.IndexFunc(causes, func(c Cause) bool { return c != "" }); {
	case i < 0:
		e.pass(checkDNS, "%s answered through the tunnel", join(servers))
	case causes[i] == dnsSilent:
		e.note(result, checkDNS, dnsSilent, "no answer from %s through the tunnel", servers[i])
	default:
		e.note(result, checkDNS, dnsFailing, "%s answers, but cannot or will not look up %s", servers[i], name)
	}
}

// ask returns why a resolver is of no use, or "". "No such name" is a sound answer.
func ask(ctx context.Context, dial dialFunc, server netip.Addr, name string) Cause {
	question, err := dnsmessage.NewName(name + ".")
	if err != nil {
		return dnsFailing
	}
	id := uint16(rand.Uint32())
	query, err := (&dnsmessage.Message{
		Header:    dnsmessage.Header{ID: id, RecursionDesired: true},
		Questions: []dnsmessage.Question{{Name: question, Type: dnsmessage.TypeA, Class: dnsmessage.ClassINET}},
	}).Pack()
	if err != nil {
		return dnsFailing
	}
	conn, err := dial(ctx, "udp", netip.AddrPortFrom(server, 53).String())
	if err != nil {
		return dnsSilent
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	reply := make([]byte, 512)
	for range patience / queryRepeat {
		_ = conn.SetDeadline(time.Now().Add(queryRepeat))
		_, _ = conn.Write(query) // a failure shows as silence
		n, _ := conn.Read(reply)
		switch h, err := new(dnsmessage.Parser).Start(reply[:n]); {
		case err != nil || h.ID != id || !h.Response:
		case h.RCode == dnsmessage.RCodeSuccess || h.RCode == dnsmessage.RCodeNameError:
			return ""
		default:
			return dnsFailing
		}
	}
	return dnsSilent
}
