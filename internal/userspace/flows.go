package userspace

import (
	"container/list"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	maxFlows          = 16384
	maxFlowsPerClient = 2048
	// answeredIdle is how long a DNS flow is kept after its last answer.
	answeredIdle = time.Second
	// mtuLifetime is the least that RFC 8201 §4 allows before larger packets are tried again.
	mtuLifetime = 5 * time.Minute
)

// flowLimit leaves half of the process's descriptors to the rest of the proxy.
func flowLimit() int {
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) != nil {
		return maxFlows
	}
	return int(min(files.Cur/2, maxFlows))
}

// flowKey names a flow as the client sends it. For ping, from's port is the identifier.
type flowKey struct {
	protocol uint8
	from, to netip.AddrPort
}

// socket is a connected datagram socket.
type socket interface {
	net.Conn
	syscall.Conn
}

// flow is the socket for one client's UDP or ping to one destination.
type flow struct {
	key    flowKey
	socket socket
	idle   time.Duration
	// unanswered is the datagrams sent less those received.
	unanswered atomic.Int32

	place *list.Element // in its client's list; nil once it is out of the table
	used  time.Time
}

// answered reports whether f is DNS with no query open. Resolvers take a new port
// for each query, so such flows would otherwise fill the table.
func (f *flow) answered() bool { return f.key.to.Port() == dnsPort && f.unanswered.Load() <= 0 }

// flowTable bounds a Forwarder's sockets: in all, for each client address, and
// for each user, who may have many addresses. At any bound, a client's new flow
// displaces its own longest silent datagram flow, and never another client's.
type flowTable struct {
	limit, perUser, perClient int
	userOf                    func(netip.Addr) string

	mu      sync.Mutex
	closed  bool
	total   int
	users   map[string]int
	clients map[netip.Addr]*clientFlows
	flows   map[flowKey]*flow
	running sync.WaitGroup
}

type clientFlows struct {
	user      string
	count     int       // TCP included
	datagrams list.List // of *flow, the longest silent first
	mtu       int       // from the latest Packet Too Big
	mtuEnds   time.Time
}

func newFlowTable(limit int) *flowTable {
	return &flowTable{
		limit: limit, perUser: limit / 2, perClient: min(maxFlowsPerClient, limit/2), userOf: netip.Addr.String,
		users: map[string]int{}, clients: map[netip.Addr]*clientFlows{}, flows: map[flowKey]*flow{},
	}
}

// reserve makes room for a TCP connection, which must then call release.
func (t *flowTable) reserve(client netip.Addr) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.admit(client) {
		return false
	}
	t.running.Add(1)
	return true
}

func (t *flowTable) release(client netip.Addr) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.leave(client)
	t.running.Done()
}

func (t *flowTable) admit(client netip.Addr) bool {
	c := t.clients[client]
	if c == nil {
		c = &clientFlows{user: t.userOf(client)}
	}
	if t.total >= t.limit || t.users[c.user] >= t.perUser || c.count >= t.perClient {
		if c.datagrams.Len() == 0 {
			return false
		}
		t.unlink(c.datagrams.Front().Value.(*flow))
	}
	if t.closed {
		return false
	}
	t.clients[client] = c
	c.count++
	t.users[c.user]++
	t.total++
	return true
}

func (t *flowTable) leave(client netip.Addr) {
	c := t.clients[client]
	t.total--
	if t.users[c.user]--; t.users[c.user] == 0 {
		delete(t.users, c.user)
	}
	if c.count--; c.count == 0 {
		delete(t.clients, client)
	}
}

// unlink takes a flow out of the table, and has its reader close the socket.
func (t *flowTable) unlink(f *flow) {
	if f.place == nil {
		return
	}
	t.clients[f.key.from.Addr()].datagrams.Remove(f.place)
	f.place = nil
	delete(t.flows, f.key)
	t.leave(f.key.from.Addr())
	_ = f.socket.SetReadDeadline(time.Unix(1, 0))
}

// touch returns the flow with that key, or nil, and counts it as used.
func (t *flowTable) touch(key flowKey) *flow {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.flows[key]
	if f != nil {
		f.used = time.Now()
		t.clients[key.from.Addr()].datagrams.MoveToBack(f.place)
	}
	return f
}

// tooBig records the MTU of the way to a client.
func (t *flowTable) tooBig(client netip.Addr, mtu int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c := t.clients[client]; c != nil {
		c.mtu, c.mtuEnds = mtu, time.Now().Add(mtuLifetime)
	}
}

// fits reports whether a packet of that size is not known to be too big for a client.
func (t *flowTable) fits(client netip.Addr, size int) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.clients[client]
	return c == nil || size <= c.mtu || time.Now().After(c.mtuEnds)
}

// add enters f and runs read, which must return when the socket's deadline
// passes, until f is idle or displaced. It returns the flow to use, which is nil
// if there is no room, and another if that was added meanwhile.
func (t *flowTable) add(f *flow, read func()) *flow {
	t.mu.Lock()
	defer t.mu.Unlock()
	if other := t.flows[f.key]; other != nil || !t.admit(f.key.from.Addr()) {
		_ = f.socket.Close()
		return other
	}
	f.used, f.place = time.Now(), t.clients[f.key.from.Addr()].datagrams.PushBack(f)
	t.flows[f.key] = f
	t.running.Go(func() {
		defer f.socket.Close()
		for t.renew(f) {
			read()
		}
	})
	return f
}

// renew sets the deadline at which f will be idle, or ends f if it is.
func (t *flowTable) renew(f *flow) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	idle := f.idle
	if f.answered() {
		idle = answeredIdle
	}
	if time.Since(f.used) >= idle {
		t.unlink(f)
	}
	return f.place != nil && f.socket.SetReadDeadline(f.used.Add(idle)) == nil
}

// close ends the datagram flows, and waits for them and for every release.
func (t *flowTable) close() {
	t.mu.Lock()
	t.closed = true
	for _, f := range t.flows {
		t.unlink(f)
	}
	t.mu.Unlock()
	t.running.Wait()
}
