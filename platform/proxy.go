package platform

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/tunnelctl/tunnelctl/internal/store"
)

// A proxyHost is one operating system's side of a Proxy. See clientHost.
type proxyHost interface {
	watch(notify func()) error
	apply(s ProxyState, p *pass) error
	undo() error
	close()
}

// Proxy keeps a host set up to forward its clients' packets. It is safe for concurrent use.
type Proxy struct {
	keeper *keeper
	host   proxyHost
}

// OpenProxy takes charge of the host, and undoes what a crash left. On macOS
// the error matches errors.ErrUnsupported.
func OpenProxy(opts Options) (*Proxy, error) {
	j, err := openJournal(opts.StateDir, proxyJournal, store.BootID(), lockPatience)
	if err != nil {
		return nil, err
	}
	host, err := newProxyHost(j)
	if err != nil {
		j.unlock()
		return nil, err
	}
	k := newKeeper(opts.Logger, j)
	if err = errors.Join(host.undo(), j.save()); err == nil {
		err = host.watch(k.notices.Raise)
	}
	if err != nil {
		host.close()
		j.unlock()
		return nil, fmt.Errorf("take charge of the host: %w", err)
	}
	k.watch(k.repair, func() {})
	return &Proxy{k, host}, nil
}

// Apply makes the host match state, and keeps it so. What the operator should
// know, such as a firewall rule to add, is logged once.
func (p *Proxy) Apply(state ProxyState) error {
	state, err := state.checked()
	if err != nil {
		return err
	}
	return p.keeper.keep(func(pass *pass) error { return p.host.apply(state, pass) })
}

// Close puts the host back as it was.
func (p *Proxy) Close() error {
	return p.keeper.stop(func() error {
		defer p.host.close()
		return p.host.undo()
	})
}

// WatchAddresses calls update with all of the host's own addresses: once before
// it returns, and after each change until stop is called. It needs no privilege.
func WatchAddresses(update func([]netip.Addr)) (stop func(), err error) {
	k := newKeeper(nil, nil)
	unsubscribe, err := watchAddressChanges(k.notices.Raise)
	if err != nil {
		return nil, fmt.Errorf("watch the host's addresses: %w", err)
	}
	last, err := ownAddresses()
	if err != nil {
		unsubscribe()
		return nil, fmt.Errorf("list the host's addresses: %w", err)
	}
	update(slices.Clone(last))
	k.watch(func() {
		if now, err := ownAddresses(); err == nil && !slices.Equal(now, last) {
			last = now
			update(slices.Clone(now))
		}
	}, func() {})
	return sync.OnceFunc(func() {
		unsubscribe()
		close(k.done)
		k.running.Wait()
	}), nil
}

func ownAddresses() ([]netip.Addr, error) {
	list, err := net.InterfaceAddrs()
	var addrs []netip.Addr
	for _, a := range list {
		if subnet, ok := a.(*net.IPNet); ok {
			addrs = append(addrs, prefixOf(subnet).Addr())
		}
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.Compact(addrs), err
}
