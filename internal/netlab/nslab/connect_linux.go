package nslab

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
)

const (
	// deviceQueue is deep so that packets are dropped by the link, which counts them.
	deviceQueue = 16384
	// pumpBatch bounds the work on one direction before the other has its turn.
	pumpBatch = 64
	// minSleep lets a fast link deliver several packets for each wake-up.
	minSleep = 100 * time.Microsecond
	// pumpNice keeps the link on time when the hosts fill the processors.
	pumpNice = -15
)

func addVeth(a, b End) error {
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.PeerName = a.Interface, b.Interface
	veth.PeerNamespace = netlink.NsFd(b.Host.ns.net.Fd())
	return a.Host.Do(func() error {
		if err := netlink.LinkAdd(veth); err != nil {
			return fmt.Errorf("add veth %s: %w", a.Interface, err)
		}
		return nil
	})
}

func probeTUN() error {
	fd, err := openTUN("probe")
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

// openTUN makes a device with no offloads, so that the link sees packets as a wire would.
func openTUN(name string) (int, error) {
	req, err := unix.NewIfreq(name)
	if err != nil {
		return 0, fmt.Errorf("interface name %q: %w", name, err)
	}
	req.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, fmt.Errorf("open /dev/net/tun: %w", err)
	}
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, req); err != nil {
		_ = unix.Close(fd)
		return 0, fmt.Errorf("add TUN %s: %w", name, err)
	}
	return fd, nil
}

// A pump drives a link between two TUN devices. It sleeps in ppoll, which keeps
// time to microseconds where Go's timers round up to a millisecond.
type pump struct {
	link    *netlab.Link
	entries [2]int // the device that each direction is read from
	bell    int    // an eventfd that ends the sleep

	mu      sync.Mutex // keeps ring off a closed bell
	stopped atomic.Bool
}

func (l *Lab) addEmulated(a, b End, shape netlab.Config) (*netlab.Link, error) {
	p := new(pump)
	var err error
	if p.bell, err = unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC); err != nil {
		return nil, fmt.Errorf("eventfd: %w", err)
	}
	l.onClose(func() { _ = unix.Close(p.bell) })
	for d, e := range [...]End{netlab.Up: a, netlab.Down: b} {
		if p.entries[d], err = Get(e.Host, func() (int, error) { return openTUN(e.Interface) }); err != nil {
			return nil, err
		}
		l.onClose(func() { _ = unix.Close(p.entries[d]) })
		err = e.Host.onInterface(e.Interface, func(link netlink.Link) error { return netlink.LinkSetTxQLen(link, deviceQueue) })
		if err != nil {
			return nil, err
		}
	}
	p.link = netlab.NewLink(shape, func() { p.ring(false) })

	var running sync.WaitGroup
	addProcs(1)
	running.Go(func() { _ = onOwnThread(p.run) })
	l.onClose(func() {
		p.ring(true)
		running.Wait()
		addProcs(-1)
	})
	return p.link, nil
}

var procsMu sync.Mutex

// addProcs makes room in Go's scheduler for a pump, which would otherwise keep
// goroutines waiting while it sleeps, and wait for them when it wakes.
func addProcs(n int) {
	procsMu.Lock()
	defer procsMu.Unlock()
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + n)
}

func (p *pump) ring(stop bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.stopped.Swap(stop || p.stopped.Load()) {
		_, _ = unix.Write(p.bell, []byte{1, 0, 0, 0, 0, 0, 0, 1})
	}
}

func (p *pump) run() error {
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), pumpNice)
	buf := make([]byte, 1<<16)
	fds := []unix.PollFd{
		netlab.Up:   {Fd: int32(p.entries[netlab.Up]), Events: unix.POLLIN},
		netlab.Down: {Fd: int32(p.entries[netlab.Down]), Events: unix.POLLIN},
		{Fd: int32(p.bell), Events: unix.POLLIN},
	}
	bell := &fds[len(fds)-1]
	for !p.stopped.Load() {
		var next time.Time
		for _, d := range [...]netlab.Direction{netlab.Up, netlab.Down} {
			switch fd := &fds[d]; {
			case fd.Revents&unix.POLLIN != 0:
				p.admit(d, buf)
			case fd.Revents != 0 && p.deleted(d):
				fd.Fd = -1
			}
			if at := p.deliver(d); !at.IsZero() && (next.IsZero() || at.Before(next)) {
				next = at
			}
		}
		var timeout *unix.Timespec
		if !next.IsZero() {
			timeout = new(unix.NsecToTimespec(int64(max(time.Until(next), minSleep))))
		}
		_, _ = unix.Ppoll(fds, timeout, nil) // after EINTR the loop just runs early
		if bell.Revents != 0 {
			_, _ = unix.Read(p.bell, buf)
		}
	}
	return nil
}

// deleted reports whether a test has removed the device, which then polls ready for ever.
func (p *pump) deleted(d netlab.Direction) bool {
	return unix.IoctlIfreq(p.entries[d], unix.TUNGETIFF, new(unix.Ifreq)) != nil
}

func (p *pump) admit(d netlab.Direction, buf []byte) {
	now := time.Now()
	for range pumpBatch {
		n, err := unix.Read(p.entries[d], buf)
		if err != nil {
			return
		}
		p.link.Offer(now, d, netlab.IPPacket(buf[:n]))
	}
}

// deliver passes on the packets that have arrived, and returns when the next will.
func (p *pump) deliver(d netlab.Direction) time.Time {
	now := time.Now()
	for {
		packet, next := p.link.Take(now, d)
		if packet == nil {
			return next
		}
		_, _ = unix.Write(p.entries[1-d], packet.Data) // fails while the interface is down, as a wire would
		packet.Release()
	}
}
