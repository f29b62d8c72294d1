package platform

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"
)

const (
	// maxResolvers bounds the name servers that are asked at once.
	maxResolvers = 4
	// maxKnownHosts bounds the names whose last answer is remembered.
	maxKnownHosts = 64
	// stalePatience is how long a fresh answer is awaited when an old one is at hand.
	stalePatience = time.Second
)

// LookupHost resolves the proxy's name outside the tunnel. network is "ip", "ip4"
// or "ip6". If no server answers, it returns the last answer that it had.
func (c *Client) LookupHost(ctx context.Context, network, host string) ([]netip.Addr, error) {
	key := network + " " + host
	var servers []netip.Addr
	c.keeper.mu.Lock()
	stale := slices.Clone(c.known[key])
	// While the host is as it was, its own resolver knows best.
	if !c.keeper.closed && (c.applied || c.keeper.journal.KillSwitch) {
		servers = c.host.resolvers()
	}
	c.keeper.mu.Unlock()

	if len(stale) > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, stalePatience)
		defer cancel()
	}
	addrs, err := c.ask(ctx, network, host, servers)
	if err != nil {
		if dnsErr, ok := errors.AsType[*net.DNSError](err); len(stale) > 0 && (!ok || !dnsErr.IsNotFound) {
			return stale, nil
		}
		return nil, err
	}
	for i := range addrs {
		addrs[i] = addrs[i].Unmap()
	}
	c.remember(key, addrs)
	return addrs, nil
}

// ask returns the first answer of any of the servers, or with none, the system's.
func (c *Client) ask(ctx context.Context, network, host string, servers []netip.Addr) ([]netip.Addr, error) {
	if len(servers) == 0 {
		return net.DefaultResolver.LookupNetIP(ctx, network, host)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type answer struct {
		addrs []netip.Addr
		err   error
	}
	servers = servers[:min(len(servers), maxResolvers)]
	answers := make(chan answer, len(servers))
	for _, server := range servers {
		address := netip.AddrPortFrom(server, 53).String()
		resolver := net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
			dialer := net.Dialer{Control: c.Control}
			return dialer.DialContext(ctx, network, address)
		}}
		go func() {
			addrs, err := resolver.LookupNetIP(ctx, network, host)
			if dnsErr, ok := errors.AsType[*net.DNSError](err); ok {
				named := *dnsErr // it names the server in resolv.conf, which was not asked
				named.Server = address
				err = &named
			}
			answers <- answer{addrs, err}
		}()
	}
	var a answer
	for range servers {
		if a = <-answers; a.err == nil {
			break
		}
	}
	return a.addrs, a.err
}

func (c *Client) remember(key string, addrs []netip.Addr) {
	c.keeper.mu.Lock()
	defer c.keeper.mu.Unlock()
	if _, ok := c.known[key]; !ok && len(c.known) >= maxKnownHosts {
		clear(c.known)
	}
	c.known[key] = slices.SortedFunc(slices.Values(addrs), netip.Addr.Compare)
	if j := c.keeper.journal; j.KillSwitch && !c.keeper.closed {
		j.Hosts = c.known
		_ = j.save() // only a fallback is lost
	}
}
