package tun

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"sync"
	"syscall"

	wgtun "golang.zx2c4.com/wireguard/tun"

	"github.com/tunnelctl/tunnelctl/internal/packet"
)

const (
	// writeOffset leaves room for the header that the kernel wants before a packet.
	writeOffset = 16
	// writeSlot holds the largest packet that coalescing can build. The odd
	// size keeps the slots out of each other's cache sets.
	writeSlot = 1<<16 + 1600
	// writeBatch bounds the memory for coalescing, at writeSlot each.
	writeBatch = 64
	// Among fewer than minCoalesce packets, the driver joins too few to pay for its copies.
	minCoalesce = 8
)

// batched drives a device through wireguard/tun. On Linux, TCP and UDP segments
// are split and coalesced, so that one system call moves up to 64 KiB.
type batched struct {
	dev    wgtun.Device
	name   string
	warn   func(string)
	direct direct // nil on macOS

	mu    sync.Mutex
	arena []byte
	slots [][]byte
	limit int // packets per write; 1 leaves nothing to coalesce
}

// direct does the commonest things by a quicker way than the driver's: it
// reads, and writes single packets and runs of consecutive TCP segments.
type direct interface {
	read(bufs [][]byte, sizes []int, offset int) (int, error)
	writeOne(pkt []byte) error
	measure(packets [][]byte) int
	write(run [][]byte) error
}

func newBatched(dev wgtun.Device, name string, warn func(string)) *batched {
	limit := min(dev.BatchSize(), writeBatch)
	return &batched{dev: dev, name: name, warn: warn, limit: limit, arena: make([]byte, limit*writeSlot)}
}

func (d *batched) Name() string   { return d.name }
func (d *batched) BatchSize() int { return d.dev.BatchSize() }
func (d *batched) Close() error   { return d.dev.Close() }

func (d *batched) Read(bufs [][]byte, sizes []int, offset int) (int, error) {
	if d.direct != nil {
		return d.direct.read(bufs, sizes, offset)
	}
	for {
		n, err := d.dev.Read(bufs, sizes, offset)
		// Any other error is the last word of the driver's routing socket. The device is fine.
		if _, fromDevice := errors.AsType[*fs.PathError](err); err == nil || fromDevice || errors.Is(err, os.ErrClosed) {
			return n, err
		}
	}
}

func (d *batched) Write(packets [][]byte) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	var failed error
	for at := 0; d.direct != nil && d.limit > 1 && at < len(packets); {
		n := d.direct.measure(packets[at:])
		if n == 0 {
			at++
			continue
		}
		failed = cmp.Or(failed, d.writeLoose(packets[:at]))
		packets, at = packets[at:], 0
		if err := d.direct.write(packets[:n]); !d.refused(err) {
			failed, packets = cmp.Or(failed, err), packets[n:]
		}
	}
	return cmp.Or(failed, d.writeLoose(packets))
}

// writeLoose writes packets that are no run. The driver can join UDP datagrams,
// and segments that have others between them. It changes the buffers that it is given.
func (d *batched) writeLoose(packets [][]byte) (failed error) {
	if d.direct != nil && (d.limit == 1 || !worthCoalescing(packets)) {
		for _, p := range packets {
			failed = cmp.Or(failed, d.direct.writeOne(p))
		}
		return failed
	}
	for len(packets) > 0 {
		n := min(len(packets), d.limit)
		d.slots = d.slots[:0]
		for i, p := range packets[:n] {
			slot := d.arena[i*writeSlot:][: writeOffset : writeOffset+1<<16-1]
			d.slots = append(d.slots, append(slot, p...))
		}
		if _, err := d.dev.Write(d.slots, writeOffset); n == 1 || !d.refused(err) {
			failed, packets = cmp.Or(failed, err), packets[n:]
		}
	}
	return failed
}

func worthCoalescing(packets [][]byte) bool {
	var info packet.Info
	candidates := 0
	for i := 0; candidates < minCoalesce && candidates+len(packets)-i >= minCoalesce; i++ {
		if p := packets[i]; packet.Parse(p, &info) == nil && (info.Protocol == packet.ProtoUDP || packet.DataHeaders(p, &info) > 0) {
			candidates++
		}
	}
	return candidates == minCoalesce
}

// refused gives up offloaded writes if err says that the kernel takes none.
func (d *batched) refused(err error) bool {
	if !errors.Is(err, syscall.EINVAL) {
		return false
	}
	if d.limit > 1 {
		d.warn("the kernel refused an offloaded write to " + d.name + "; writing packets one by one from now on")
	}
	d.limit = 1
	return true
}
