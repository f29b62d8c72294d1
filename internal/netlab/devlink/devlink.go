// Package devlink joins packet devices inside one process, in real time.
package devlink

import (
	"os"
	"sync"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/wake"
	"github.com/tunnelctl/tunnelctl/tun"
)

// Join passes each device's packets to the other. The function that it returns
// closes both, and waits.
func Join(a, b tun.Device) (stop func()) {
	var wg sync.WaitGroup
	wg.Go(func() { pump(b, a) })
	wg.Go(func() { pump(a, b) })
	return func() {
		_ = a.Close()
		_ = b.Close()
		wg.Wait()
	}
}

func pump(to, from tun.Device) {
	size := from.BatchSize()
	bufs, sizes, batch := make([][]byte, size), make([]int, size), make([][]byte, size)
	for i := range bufs {
		bufs[i] = make([]byte, packet.Headroom+packet.MaxSize)
	}
	for {
		n, err := from.Read(bufs, sizes, packet.Headroom)
		if err != nil {
			return
		}
		batch = batch[:0]
		for i, size := range sizes[:n] {
			if size > 0 {
				batch = append(batch, bufs[i][packet.Headroom:][:size])
			}
		}
		_ = to.Write(batch) // a closed device ends the other pump
	}
}

// Distant is a device at the far end of an emulated link. What is written to it
// travels netlab.Up.
type Distant struct {
	end
	Link *netlab.Link
	stop func()
}

// Behind puts dev at the far end of a link, and takes over closing it.
func Behind(dev tun.Device, cfg netlab.Config) *Distant {
	w := &wire{done: make(chan struct{}), wake: [2]wake.Signal{wake.New(), wake.New()}}
	w.link = netlab.NewLink(cfg, func() { w.wake[netlab.Up].Raise(); w.wake[netlab.Down].Raise() })
	return &Distant{end{w, netlab.Down, netlab.Up}, w.link, Join(end{w, netlab.Up, netlab.Down}, dev)}
}

// Close implements tun.Device.
func (d *Distant) Close() error {
	d.stop()
	return nil
}

type wire struct {
	link *netlab.Link
	wake [2]wake.Signal
	done chan struct{}
	once sync.Once
}

// end is one end of a wire, as a tun.Device.
type end struct {
	w       *wire
	in, out netlab.Direction
}

func (end) Name() string   { return "link" }
func (end) BatchSize() int { return 64 }

func (e end) Close() error {
	e.w.once.Do(func() { close(e.w.done) })
	return nil
}

func (e end) Write(packets [][]byte) error {
	now := time.Now()
	for _, p := range packets {
		e.w.link.Offer(now, e.out, netlab.IPPacket(p))
	}
	e.w.wake[e.out].Raise()
	return nil
}

func (e end) Read(bufs [][]byte, sizes []int, offset int) (int, error) {
	for n := 0; ; {
		p, next := e.w.link.Take(time.Now(), e.in)
		if p != nil {
			sizes[n] = copy(bufs[n][offset:], p.Data)
			p.Release()
			if n++; n < len(bufs) {
				continue
			}
		}
		if n > 0 {
			return n, nil
		}
		var due <-chan time.Time
		if !next.IsZero() {
			due = time.After(time.Until(next))
		}
		select {
		case <-due:
		case <-e.w.wake[e.in]:
		case <-e.w.done:
			return 0, os.ErrClosed
		}
	}
}
