package client

import (
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wake"
	"github.com/tunnelctl/tunnelctl/tun"
)

const (
	// icmpRate bounds the errors a second about packets from the host.
	icmpRate = 100
	// A device is broken once this many writes in a row have failed, over this long.
	brokenWrites = 5
	brokenPeriod = time.Second
)

// A port joins the device to the current tunnel. Packets cross it on the
// goroutine that brought them, with no lock and no allocation:
//
//	device -> tunnel.ReadDevice -> forward -> Tunnel.Send
//	Tunnel -> admit -> write -> device
type port struct {
	host  host
	drops *drop.Counters

	device atomic.Pointer[device] // nil while there is none
	filter atomic.Pointer[filter] // nil until there is an address
	tunnel atomic.Pointer[tunnel.Tunnel]

	troubled wake.Signal // the device has broken, or works again
	icmp     *rate.Limiter
	scratch  []byte // the reader's
}

// A device is a tun.Device with its health.
type device struct {
	tun.Device
	readerDone chan struct{}
	readErr    error // valid once readerDone is closed

	failures atomic.Int64 // of writes, in a row
	mu       sync.Mutex
	since    time.Time // when those began
	writeErr error     // set while they keep failing
}

func newPort(h host, drops *drop.Counters) *port {
	return &port{host: h, drops: drops, troubled: wake.New(), icmp: rate.NewLimiter(icmpRate, icmpRate)}
}

func (p *port) open() error {
	opened, err := p.host.openDevice()
	if err != nil {
		return err
	}
	d := &device{Device: opened, readerDone: make(chan struct{})}
	p.device.Store(d)
	go func() {
		d.readErr = tunnel.ReadDevice(d.Device, p.drops, p.forward)
		close(d.readerDone)
		p.troubled.Raise()
	}()
	return nil
}

func (p *port) close() {
	if d := p.device.Swap(nil); d != nil {
		_ = d.Close()
		<-d.readerDone
	}
}

// name is the device's, or empty while there is none.
func (p *port) name() string {
	if d := p.device.Load(); d != nil {
		return d.Name()
	}
	return ""
}

// forward takes a batch from the device.
func (p *port) forward(batch []*packet.Buffer) {
	f, t := p.filter.Load(), p.tunnel.Load()
	passed := batch[:0]
	for _, b := range batch {
		why := drop.NoTunnel
		if f != nil {
			why = f.outbound(b.Bytes(), &b.Info)
		}
		switch {
		case why != drop.None:
			p.refuse(b, why)
		case t == nil:
			// No error goes back: inner connections are to outlive the gap.
			p.refuse(b, drop.NoTunnel)
		default:
			passed = append(passed, b)
		}
	}
	if len(passed) > 0 {
		t.Send(passed)
	}
}

func (p *port) refuse(b *packet.Buffer, why drop.Reason) {
	defer b.Release()
	p.drops.Add(why, 1)
	if reply := packet.AppendUnreachable(p.scratch[:0], b.Bytes(), &b.Info, why); reply != nil {
		if p.scratch = reply; p.icmp.Allow() {
			_ = p.write([][]byte{reply})
		}
	}
}

// unsent counts the packets that found no tunnel.
func (p *port) unsent() uint64 { return p.drops.Count(drop.NoTunnel) }

func (p *port) admit(pkt []byte, info *packet.Info) drop.Reason {
	if f := p.filter.Load(); f != nil {
		return f.inbound(pkt, info)
	}
	return drop.NoTunnel
}

func (p *port) write(packets [][]byte) error {
	d := p.device.Load()
	if d == nil {
		return ErrClosed
	}
	err := d.Write(packets)
	if (err != nil || d.failures.Load() != 0) && d.record(err) {
		p.troubled.Raise()
	}
	return err
}

// record notes how a write went, and reports whether that changes the device's health.
func (d *device) record(err error) (changed bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	wasBroken := d.writeErr != nil
	if err == nil {
		d.failures.Store(0)
		d.writeErr = nil
	} else if n := d.failures.Add(1); n == 1 {
		d.since = time.Now()
	} else if n >= brokenWrites && time.Since(d.since) >= brokenPeriod {
		d.writeErr = err
	}
	return wasBroken != (d.writeErr != nil)
}

// fault says why the device is of no use, if it is. dead means that it cannot recover.
func (d *device) fault() (dead bool, err error) {
	select {
	case <-d.readerDone:
		return true, d.readErr
	default:
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return false, d.writeErr
}
