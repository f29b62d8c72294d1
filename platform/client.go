package platform

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"syscall"

	"github.com/tunnelctl/tunnelctl/internal/store"
)

// A clientHost is one operating system's side of a Client. Calls take turns,
// except for protect.
type clientHost interface {
	// watch has notify called whenever the host may have changed, until close.
	watch(notify func()) error
	apply(s ClientState, p *pass) error
	// undo takes back what the journal records, and strikes it out.
	undo(keepKillSwitch bool) error
	close()

	// protect keeps a socket outside the tunnel.
	protect(fd int, peer netip.AddrPort) error
	// resolvers are the name servers that the host would use without the tunnel.
	resolvers() []netip.Addr
	// uplinks describes the addresses and default routes outside the tunnel.
	uplinks() (string, error)
}

// Client keeps a host set up for one tunnel. It is safe for concurrent use.
type Client struct {
	keeper *keeper
	host   clientHost
	events chan Event

	// Guarded by the keeper's lock.
	uplinks string
	applied bool
	guarded bool // a kill switch was found in force, or the last Apply to succeed set one
	known   map[string][]netip.Addr
}

// OpenClient takes charge of the host. It undoes what a crash left, except a
// kill switch, which holds until the first Apply replaces or lifts it.
func OpenClient(opts Options) (*Client, error) {
	j, err := openJournal(opts.StateDir, clientJournal, store.BootID(), lockPatience)
	if err != nil {
		return nil, err
	}
	host, err := newClientHost(j)
	if err != nil {
		j.unlock()
		return nil, err
	}
	return startClient(newKeeper(opts.Logger, j), host)
}

func startClient(k *keeper, host clientHost) (*Client, error) {
	c := &Client{keeper: k, host: host, events: make(chan Event, 1), known: map[string][]netip.Addr{}, guarded: k.journal.KillSwitch}
	maps.Copy(c.known, k.journal.Hosts)
	err := errors.Join(c.undo(true), k.journal.save())
	if err == nil {
		err = host.watch(k.notices.Raise)
	}
	if err == nil {
		c.uplinks, err = host.uplinks()
	}
	if err != nil {
		host.close()
		k.journal.unlock()
		return nil, fmt.Errorf("take charge of the host: %w", err)
	}
	k.watch(c.check, func() { c.emit(Woke) })
	return c, nil
}

// Apply makes the host match state, and keeps it so.
func (c *Client) Apply(state ClientState) error {
	state, err := state.checked()
	if err != nil {
		return err
	}
	return c.keeper.keep(func(p *pass) error {
		c.applied = true
		if state.KillSwitch {
			c.keeper.journal.Hosts = c.known
		}
		if err := c.host.apply(state, p); err != nil {
			return err
		}
		c.guarded = state.KillSwitch
		return nil
	})
}

// Control keeps a socket outside the tunnel and lets it through the kill
// switch. It fits net.Dialer. address must be the peer's, so for a socket that
// is not connected pass the proxy's "ip:port" in place of the local one.
func (c *Client) Control(network, address string, conn syscall.RawConn) error {
	peer, _ := netip.ParseAddrPort(address) // Linux has no use for it
	peer = netip.AddrPortFrom(peer.Addr().Unmap(), peer.Port())
	var err error
	if rawErr := conn.Control(func(fd uintptr) { err = c.host.protect(int(fd), peer) }); rawErr != nil {
		return rawErr
	}
	if err != nil {
		return fmt.Errorf("keep a socket outside the tunnel: %w", err)
	}
	return nil
}

// Events delivers changes that the Client did not make. It holds one at a time.
func (c *Client) Events() <-chan Event { return c.events }

// Warnings lists what the user should know about the host's present state.
func (c *Client) Warnings() []string { return slices.Clone(*c.keeper.warnings.Load()) }

// Close puts the host back as it was.
func (c *Client) Close() error { return c.stop(false) }

// Detach is Close, except that a kill switch stays in force. One that only a
// failed Apply has asked for does not.
func (c *Client) Detach() error { return c.stop(true) }

func (c *Client) stop(keepKillSwitch bool) error {
	return c.keeper.stop(func() error {
		defer c.host.close()
		return c.undo(keepKillSwitch && c.guarded)
	})
}

func (c *Client) undo(keepKillSwitch bool) error {
	return undoClient(c.host, c.keeper.journal, keepKillSwitch)
}

func undoClient(host clientHost, j *journal, keepKillSwitch bool) error {
	err := host.undo(keepKillSwitch && j.KillSwitch)
	if !j.KillSwitch {
		j.Hosts = nil
	}
	return err
}

func (c *Client) check() {
	c.keeper.repair()
	c.keeper.mu.Lock()
	defer c.keeper.mu.Unlock()
	if c.keeper.closed {
		return
	}
	if now, err := c.host.uplinks(); err == nil && now != c.uplinks {
		c.uplinks = now
		c.emit(NetworkChanged)
	}
}

// emit is called by one goroutine. Of two events that wait, Woke says more.
func (c *Client) emit(e Event) {
	select {
	case waiting := <-c.events:
		e = max(e, waiting)
	default:
	}
	c.events <- e
}
