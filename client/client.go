// Package client keeps one CONNECT-IP tunnel (RFC 9484) up. It dials the proxy,
// sets up the host, follows changes of network and reconnects, until it is closed.
package client

import (
	"context"
	"crypto/rand"
	"net"
	"net/netip"
	"strconv"
	"sync"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/wake"
)

// Client is one tunnel. It is safe for concurrent use.
type Client struct {
	plan    *plan
	id      string         // tells the proxy which of a user's tunnels a new one replaces
	claimed []netip.Prefix // the addresses from before a crash
	host    host
	port    *port
	dialer  *dialer
	drops   *drop.Counters
	board   *board

	cancel   context.CancelFunc
	workers  sync.WaitGroup
	changes  chan change
	moved    wake.Signal
	closing  sync.Once
	closeErr error
}

// Start makes the device and begins to connect. It fails only for a bad Config,
// missing privilege, or a host or port that is in use. From then on the Client
// tries until it is closed or every endpoint refuses its credentials.
func Start(cfg Config) (*Client, error) { return start(cfg, openHost) }

func start(cfg Config, open func(*Client) (host, error)) (*Client, error) {
	p, err := newPlan(cfg)
	if err != nil {
		return nil, err
	}
	c := &Client{plan: p, drops: new(drop.Counters), board: newBoard(p.Logger), changes: make(chan change), moved: wake.New()}
	c.id = strconv.Quote(rand.Text())
	if c.host, err = open(c); err != nil {
		return nil, err
	}
	c.dialer = newDialer(p, c.host, c.board.warn)
	c.port = newPort(c.host, c.drops)
	k := newKeeper(c)
	if err = c.port.open(); err == nil {
		err = k.prepare()
	}
	if err != nil {
		_ = c.host.close(true) // an earlier tunnel's kill switch has no successor yet
		c.port.close()
		return nil, err
	}
	var ctx context.Context
	ctx, c.cancel = context.WithCancel(context.Background())
	c.workers.Go(func() { k.run(ctx) })
	return c, nil
}

// Connect is Start and then Wait. If either fails, nothing is left behind.
func Connect(ctx context.Context, cfg Config) (*Client, error) {
	c, err := Start(cfg)
	if err != nil {
		return nil, err
	}
	if err := c.Wait(ctx); err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}

// Wait returns nil once traffic flows, or why the next attempt to get there
// failed. The Client keeps trying after such a failure, unless Done is closed.
func (c *Client) Wait(ctx context.Context) error { return c.board.wait(ctx) }

// Done is closed once the Client has stopped trying: it was closed, or every
// endpoint refused its credentials. Then the device and routes stay until Close,
// so that nothing goes round the tunnel.
func (c *Client) Done() <-chan struct{} { return c.board.done }

// Err says why Done is closed, and is nil before.
func (c *Client) Err() error {
	select {
	case <-c.board.done:
		return c.board.cause
	default:
		return nil
	}
}

// Set replaces the live settings. After an error the old ones are in force.
func (c *Client) Set(s Settings) error {
	s, err := s.checked(c.plan.Userspace)
	if err != nil {
		return err
	}
	result := make(chan error, 1)
	select {
	case c.changes <- change{s, result}:
		return <-result
	case <-c.board.closed:
		return ErrClosed
	}
}

// Status returns a snapshot.
func (c *Client) Status() Status {
	s := c.board.status()
	s.Drops = c.drops.Snapshot()
	select {
	case <-c.board.closed:
	default:
		c.host.describe(&s)
	}
	return s
}

// NetworkChanged makes the Client check its path now, and move if it must. Unless
// it was given a Device or sockets, a Client learns of changes by itself.
func (c *Client) NetworkChanged() { c.moved.Raise() }

// DialContext connects through the tunnel, in userspace mode. Names are
// resolved through the tunnel too.
func (c *Client) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	stack, ok := c.host.(interface {
		DialContext(ctx context.Context, network, address string) (net.Conn, error)
	})
	if !ok {
		return nil, failure(ErrConfig, "only a userspace tunnel can dial; set Config.Userspace, or use net.Dial")
	}
	return stack.DialContext(ctx, network, address)
}

// Close ends the tunnel and puts the host back as it was.
func (c *Client) Close() error { return c.shutDown(false) }

// Detach is Close, except that a kill switch stays in force, so that another
// Client can take over without a leak.
func (c *Client) Detach() error { return c.shutDown(true) }

func (c *Client) shutDown(keepKillSwitch bool) error {
	c.closing.Do(func() {
		c.cancel()
		c.workers.Wait()
		c.board.close()
		c.closeErr = c.host.close(keepKillSwitch)
		c.port.close()
	})
	return c.closeErr
}
