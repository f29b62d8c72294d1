package netlab

import (
	"fmt"
	"math"
	"net/netip"
	"sync"
	"syscall"
	"time"
)

const firstEphemeralPort = 32768

// A Network carries UDP datagrams between in-memory sockets. It runs on timers
// and has no goroutine, so it needs no closing.
type Network struct {
	mu       sync.Mutex // held while packets move, which keeps them in order
	conns    map[netip.AddrPort]*Conn
	nextPort uint16
}

// NewNetwork returns an empty network.
func NewNetwork() *Network {
	return &Network{conns: make(map[netip.AddrPort]*Conn)}
}

// Pair returns a client at 192.0.2.1 and a server at 192.0.2.2:443, joined by one link.
func Pair(c Config) (client, server *Conn, link *Link) {
	n := NewNetwork()
	access := n.NewAccess(c)
	// Binding cannot fail on a new network.
	client, _ = access.Listen(netip.MustParseAddrPort("192.0.2.1:0"))
	server, _ = n.Listen(netip.MustParseAddrPort("192.0.2.2:443"))
	return client, server, access.Link
}

// Listen opens a socket on the network's core, behind no link. Port 0 picks a free one.
func (n *Network) Listen(addr netip.AddrPort) (*Conn, error) {
	return n.listen(addr, nil)
}

func (n *Network) listen(addr netip.AddrPort, access *Access) (*Conn, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	c := &Conn{network: n, access: access}
	c.readable.L = &n.mu
	if err := n.bind(c, addr); err != nil {
		return nil, err
	}
	c.local = c.public
	return c, nil
}

// bind makes addr the address that peers know c by.
func (n *Network) bind(c *Conn, addr netip.AddrPort) error {
	const ephemeralPorts = math.MaxUint16 + 1 - firstEphemeralPort
	for try := 0; addr.Port() == 0 && try < ephemeralPorts; try++ {
		n.nextPort++
		if free := netip.AddrPortFrom(addr.Addr(), firstEphemeralPort+n.nextPort%ephemeralPorts); n.conns[free] == nil {
			addr = free
		}
	}
	if addr.Port() == 0 || n.conns[addr] != nil {
		return fmt.Errorf("bind %s: %w", addr, syscall.EADDRINUSE)
	}
	delete(n.conns, c.public)
	c.public = addr
	n.conns[addr] = c
	return nil
}

// route moves a packet that has reached the core towards its socket.
func (n *Network) route(p *Packet) {
	if c := n.conns[p.to]; c != nil && c.access != nil {
		c.access.send(Down, p)
	} else {
		n.deliver(p)
	}
}

func (n *Network) deliver(p *Packet) {
	if c := n.conns[p.to]; c != nil {
		c.receive(p)
	} else {
		p.Release()
	}
}

// An Access is a last mile: a link between the network's core and the sockets opened behind it.
type Access struct {
	*Link
	network *Network
	alarms  [2]alarm
}

// NewAccess adds a last mile to the network.
func (n *Network) NewAccess(c Config) *Access {
	a := &Access{network: n}
	for _, d := range [...]Direction{Up, Down} {
		a.alarms[d].ring = func() {
			n.mu.Lock()
			defer n.mu.Unlock()
			a.advance(d)
		}
	}
	a.Link = NewLink(c, func() {
		a.alarms[Up].ring()
		a.alarms[Down].ring()
	})
	return a
}

// Listen opens a socket behind the link. Port 0 picks a free one.
func (a *Access) Listen(addr netip.AddrPort) (*Conn, error) {
	return a.network.listen(addr, a)
}

func (a *Access) send(d Direction, p *Packet) {
	a.Offer(time.Now(), d, p)
	a.advance(d)
}

// advance passes on the packets that have arrived, and sets the alarm for the next.
func (a *Access) advance(d Direction) {
	now := time.Now()
	for {
		switch p, next := a.Take(now, d); {
		case p == nil:
			a.alarms[d].set(next)
			return
		case d == Up:
			a.network.route(p)
		default:
			a.network.deliver(p)
		}
	}
}

// An alarm calls ring at a time that can be moved.
type alarm struct {
	ring  func()
	at    time.Time // zero: never
	timer *time.Timer
}

func (a *alarm) set(at time.Time) {
	switch {
	case at.Equal(a.at):
	case at.IsZero():
		a.timer.Stop()
	case a.timer == nil:
		a.timer = time.AfterFunc(time.Until(at), a.ring)
	default:
		a.timer.Reset(time.Until(at))
	}
	a.at = at
}
