// Package mock runs clients inside this process against the lab's proxy: a
// crowd of ordinary ones, and a few that misbehave.
package mock

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

const (
	dialsAtOnce  = 10
	dialPatience = 30 * time.Second
	pingSize     = 500
)

// A Crowd is many of the real client, each with its own QUIC connection and
// socket. In place of a kernel device each has one that pings the origin.
type Crowd struct {
	host     *nslab.Host
	interval time.Duration
	members  []*member
}

// NewCrowd returns an empty crowd on a host.
func NewCrowd(h *nslab.Host, pingInterval time.Duration) *Crowd {
	return &Crowd{host: h, interval: pingInterval}
}

// Size returns the number of clients.
func (c *Crowd) Size() int { return len(c.members) }

// Add connects more clients with one invite.
func (c *Crowd) Add(ctx context.Context, invite string, count int) error {
	cfg, err := client.FromInvite(invite)
	if err != nil {
		return err
	}
	cfg.Transport, cfg.ListenPacket = client.H3, socketsOf(c.host)
	ctx, cancel := context.WithTimeout(ctx, dialPatience)
	defer cancel()
	var dials errgroup.Group
	dials.SetLimit(dialsAtOnce)
	for range count {
		m := &member{id: uint16(len(c.members)), interval: c.interval, connected: make(chan struct{}), closed: make(chan struct{})}
		c.members = append(c.members, m)
		dials.Go(func() error { return m.connect(ctx, cfg) })
	}
	return dials.Wait()
}

func socketsOf(h *nslab.Host) func(context.Context, netip.AddrPort) (net.PacketConn, error) {
	return func(context.Context, netip.AddrPort) (net.PacketConn, error) { return h.ListenUDP(nslab.Port(0)) }
}

// A Tally is how a crowd has fared.
type Tally struct {
	Pings, Unanswered int
	// Lost counts the clients that are down, have had to reconnect, or got no answer at all.
	Lost int
}

// Count returns the tally since its last call. A ping counts once the next one is due.
func (c *Crowd) Count() (t Tally) {
	for _, m := range c.members {
		pings, unanswered := int(m.pings.Swap(0)), int(m.unanswered.Swap(0))
		t.Pings, t.Unanswered = t.Pings+pings, t.Unanswered+unanswered
		if s := m.client.Status(); s.State != client.Up || s.Reconnects > 0 || unanswered >= pings {
			t.Lost++
		}
	}
	return t
}

// Close ends every client.
func (c *Crowd) Close() {
	var closing sync.WaitGroup
	for _, m := range c.members {
		if m.client != nil {
			closing.Go(func() { _ = m.client.Close() })
		}
	}
	closing.Wait()
}

// A member is one client and its tun.Device.
type member struct {
	client   *client.Client
	id       uint16
	interval time.Duration

	connected, closed chan struct{}
	closing           sync.Once
	address           netip.Addr   // set before connected closes
	ticker            *time.Ticker // likewise

	sent, answered    atomic.Uint32 // the latest sequence numbers
	pings, unanswered atomic.Int64
}

func (m *member) connect(ctx context.Context, cfg client.Config) (err error) {
	cfg.Device = m
	if m.client, err = client.Connect(ctx, cfg); err != nil {
		return fmt.Errorf("client %d: %w", m.id+1, err)
	}
	for _, prefix := range m.client.Status().Addresses {
		if prefix.Addr().Is4() {
			// Spread out, as independent clients are.
			m.address, m.ticker = prefix.Addr(), time.NewTicker(1+time.Duration(rand.New(rand.NewPCG(uint64(m.id), 0)).Int64N(int64(m.interval))))
			close(m.connected)
			return nil
		}
	}
	return errors.New("a client got no IPv4 address")
}

func (m *member) Read(bufs [][]byte, sizes []int, offset int) (int, error) {
	select {
	case <-m.connected:
	case <-m.closed:
		return 0, os.ErrClosed
	}
	select {
	case <-m.ticker.C:
	case <-m.closed:
		return 0, os.ErrClosed
	}
	if last := m.sent.Load(); last == 0 {
		m.ticker.Reset(m.interval)
	} else if m.pings.Add(1); uint16(m.answered.Load()) != uint16(last) {
		m.unanswered.Add(1)
	}
	var data [pingSize]byte
	sizes[0] = len(packet.AppendEcho(bufs[0][offset:offset], m.address, nslab.Origin4, m.id, uint16(m.sent.Add(1)), false, data[:]))
	return 1, nil
}

func (m *member) Write(packets [][]byte) error {
	for _, p := range packets {
		var info packet.Info
		if packet.Parse(p, &info) != nil {
			continue
		}
		if id, seq, reply, ok := packet.Echo(p, &info); ok && reply && id == m.id {
			m.answered.Store(uint32(seq))
		}
	}
	return nil
}

func (m *member) BatchSize() int { return 1 }
func (m *member) Name() string   { return fmt.Sprint("crowd", m.id) }

func (m *member) Close() error {
	m.closing.Do(func() { close(m.closed) })
	return nil
}
