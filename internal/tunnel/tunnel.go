// Package tunnel runs one CONNECT-IP tunnel, with the same code at both ends.
//
// Packets pass through its files in this order:
//
//	out: send.go (clamp, size check, queue, pace, number, ledger) -> carrier
//	in:  carrier -> receive.go (context, report, resequence, admit) -> device
//
// One lock guards a tunnel. Whoever holds it and has made something possible
// does it then and there, so that a packet changes goroutine as seldom as it can.
package tunnel

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/queue"
	"github.com/tunnelctl/tunnelctl/internal/wake"
	"github.com/tunnelctl/tunnelctl/internal/wire"
	"github.com/tunnelctl/tunnelctl/retrans"
	"github.com/tunnelctl/tunnelctl/timestamp"
)

// never is the deadline of what is not due.
const never = time.Duration(math.MaxInt64)

// Tunnel is safe for concurrent use. No method but Run waits for the network.
type Tunnel struct {
	cfg       Config
	stream    carrier.Stream
	datagrams *carrier.Datagrams // nil if everything goes on the stream
	// Every time in a tunnel counts from epoch, on the monotonic clock. ntp is
	// the wall clock then, so that setting it later disturbs no measurement.
	epoch time.Time
	ntp   time.Duration
	seed  uint64

	timer   *time.Timer
	toWrite wake.Signal
	failed  chan error

	mu         sync.Mutex
	settings   Settings
	closed     bool
	armed      time.Duration // when timer fires
	choresAt   time.Duration
	choresDone time.Duration
	activeAt   time.Duration // of the last IP packet either way
	path       Path
	counts     counts

	queue      queue.Queue
	controller *timestamp.Controller
	ledger     retrans.Ledger[flight]
	sender     sender
	receiver   receiver
	writer     writer
	contexts   contexts
	pinger     pinger
	sizer      sizer
	limits     limits
	origins    origins
	feedback   feedback
	icmpRate   *rate.Limiter
}

// New prepares a tunnel, which owns stream. Every method may be called before Run, and after it.
func New(stream carrier.Stream, cfg Config) *Tunnel {
	t := &Tunnel{
		cfg: cfg, stream: stream, datagrams: stream.Datagrams(), epoch: time.Now(), seed: rand.Uint64(),
		timer: time.NewTimer(0), toWrite: wake.New(), failed: make(chan error, 1),
		icmpRate: rate.NewLimiter(icmpPerSecond, icmpBurst),
	}
	t.ntp = timestamp.NTP(t.epoch)
	t.queue.Drops = cfg.Drops
	t.pinger.replyRate = rate.NewLimiter(repliesPerSecond, replyBurst)
	t.openContexts()
	rtt, bitsPerSecond := t.firstGuesses()
	t.startPath(0, rtt, bitsPerSecond)
	t.set(0, cfg.Settings)
	t.path = t.currentPath()
	return t
}

func (t *Tunnel) has(e Extensions) bool { return t.cfg.Terms.Extensions&e == e }

func (t *Tunnel) now() time.Duration { return time.Since(t.epoch) }

// firstGuesses returns a round trip and a rate, from the handshake and the peer's Transport-Info.
func (t *Tunnel) firstGuesses() (rtt time.Duration, bitsPerSecond float64) {
	rtt, peer := t.stream.Info().RTT, t.cfg.Terms.Peer
	if peer == nil || !t.has(TransportInfo) {
		return rtt, 0
	}
	// Each end has had only a sample or two, so the peer's counts as much as ours, within reason.
	if peer.RTT > 0 {
		rtt = (rtt + min(max(peer.RTT, rtt/2), 2*rtt)) / 2
	}
	return rtt, peer.BitsPerSecond()
}

// startPath forgets what was known about the path, but for two guesses.
func (t *Tunnel) startPath(now, rtt time.Duration, bitsPerSecond float64) {
	t.controller = timestamp.NewController(rtt, bitsPerSecond)
	t.sender.pathSince = now
	t.pinger.restart(now, min(rtt, time.Second))
	t.feedback.oneWay = timestamp.OneWay{}
	t.receiver.delay = incomingDelay{}
	t.startSizing(now)
	t.choresAt = now
}

// Run moves packets until ctx ends (a clean close; it returns context.Cause), the
// peer ends the stream (io.EOF) or something fails. It closes the stream and
// waits for its goroutines.
func (t *Tunnel) Run(ctx context.Context) error {
	var workers sync.WaitGroup
	done := make(chan struct{})
	workers.Go(func() { t.fail(t.readStream()) })
	workers.Go(func() { t.fail(t.writeStream(done)) })
	stop := context.AfterFunc(ctx, func() { t.fail(context.Cause(ctx)) })
	err := t.loop()
	stop()

	t.mu.Lock()
	t.closed = true
	t.timer.Stop()
	t.queue.Clear(drop.NoTunnel)
	t.cfg.Drops.Add(drop.NoTunnel, len(t.receiver.order.Expire(nil, never))+len(t.receiver.early))
	for ; t.ledger.Next() != nil; t.ledger.Skip() {
		t.cfg.Drops.Add(drop.NoTunnel, 1)
	}
	t.mu.Unlock()
	close(done)
	switch {
	case errors.Is(err, wire.ErrMalformed):
		t.stream.Close(carrier.Malformed)
	case errors.Is(err, ErrOverloaded):
		t.stream.Close(carrier.Overloaded)
	default:
		t.stream.Close(carrier.Done)
	}
	workers.Wait()
	return err
}

// fail ends Run, with the first error given.
func (t *Tunnel) fail(err error) {
	select {
	case t.failed <- err:
	default:
	}
}

func (t *Tunnel) loop() error {
	var ready <-chan struct{}
	if t.datagrams != nil {
		ready = t.datagrams.Ready()
	}
	var news carrier.Batch
	var due [][]byte
	for {
		fired := false
		select {
		case <-ready:
		case <-t.timer.C:
			fired = true
		case err := <-t.failed:
			return err
		}
		if t.datagrams != nil {
			t.datagrams.Take(&news)
		}
		now := t.lock()
		if fired {
			t.armed = never
		}
		due = t.turn(now, &news, due[:0])
		t.unlock(now)
		t.deliver(due)
	}
}

// turn acts on the carrier's news and on the time, and appends the packets that are due for the device.
func (t *Tunnel) turn(now time.Duration, news *carrier.Batch, due [][]byte) [][]byte {
	if news.Moved {
		t.startPath(now, t.pinger.rtt1.value, t.controller.Rate())
	}
	if news.Overflow > 0 {
		t.cfg.Drops.Add(drop.ReceiveFull, news.Overflow)
	}
	if news.RTT > 0 {
		t.controller.RTT(news.RTT)
		t.transportRTT(now, news.RTT)
	}
	for _, fate := range news.Fates {
		t.settle(now, fate)
	}
	due = t.retryEarly(now, due)
	for _, payload := range news.Received {
		due = t.receive(now, payload, byDatagram, due)
	}
	due = t.admit(now, t.receiver.order.Expire(due, now))
	if now >= t.feedback.due() {
		t.report(now)
	}
	if now >= t.choresAt {
		t.chores(now)
	}
	return due
}

// chores does all that depends on time but not on each packet.
func (t *Tunnel) chores(now time.Duration) {
	t.chooseController(now)
	t.choresAt = min(t.ping(now), t.size(now), t.chooseLimit(now), t.receiver.earlyDeadline())
	t.choresDone = now
}

// touch notes an IP packet. While there are any, the chores are done each busyPing.
func (t *Tunnel) touch(now time.Duration) {
	if now-t.choresDone >= busyPing || now-t.activeAt >= activeFor {
		t.choresAt = now
	} else {
		t.choresAt = min(t.choresAt, t.choresDone+busyPing)
	}
	t.activeAt = now
}

func (t *Tunnel) lock() (now time.Duration) {
	t.mu.Lock()
	return t.now()
}

// unlock sends what can be sent, sets the timer, and tells the owner of changes.
func (t *Tunnel) unlock(now time.Duration) {
	if t.closed {
		t.mu.Unlock()
		return
	}
	at := min(t.pump(now), t.choresAt, t.feedback.due())
	if held, ok := t.receiver.order.Deadline(); ok {
		at = min(at, held)
	}
	if at < t.armed {
		t.armed = at
		t.timer.Reset(at - now)
	}
	path := t.currentPath()
	changed := path != t.path
	t.path = path
	t.mu.Unlock()
	if changed && t.cfg.Changed != nil {
		t.cfg.Changed()
	}
}

func (t *Tunnel) currentPath() Path {
	return Path{MTU: t.sizer.mtu, NoIPv6: t.sizer.noIPv6, Stalled: t.pinger.stalled, Redial: t.sizer.redial}
}

// Set changes the settings.
func (t *Tunnel) Set(s Settings) {
	now := t.lock()
	defer t.unlock(now)
	t.set(now, s)
}

func (t *Tunnel) set(now time.Duration, s Settings) {
	if s.RTTTarget != t.settings.RTTTarget {
		t.origins = origins{}
	}
	t.settings, t.queue.Plain = s, s.NoFairQueue
	t.applyLimit(now)
	t.applySize()
	t.chooseController(now)
	t.choresAt = now
}

// Check asks the peer for a sign of life now, as after a wake from sleep.
func (t *Tunnel) Check() {
	now := t.lock()
	defer t.unlock(now)
	t.pinger.wanted, t.choresAt = true, now
}

// Path returns what the owner has to act on.
func (t *Tunnel) Path() Path {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.path
}
