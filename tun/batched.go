package tun

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"sync"
	"syscall"

	wgtun "golang.zx2c4.com/wireguard/tun"
)

const (
	// writeOffset leaves room for the header that the kernel wants before a packet.
	writeOffset = 16
	// writeSlot holds the largest packet that coalescing can build. The odd
	// size keeps the slots out of each other's cache sets.
	writeSlot = 1<<16 + 1600
	// writeBatch bounds the memory for coalescing, at writeSlot each.
	writeBatch = 64
)

// batched drives a device through wireguard/tun, which on Linux splits and
// coalesces TCP and UDP segments so that one system call moves up to 64 KiB.
type batched struct {
	dev  wgtun.Device
	name string
	warn func(string)

	mu    sync.Mutex
	runs  runs // nil where the kernel takes none
	arena []byte
	slots [][]byte
	limit int // packets per write; 1 leaves nothing to coalesce
}

// runs writes consecutive TCP segments by a quicker way than the driver's.
type runs interface {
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
	n, err := d.dev.Read(bufs, sizes, offset)
	if err == nil {
		return n, nil
	}
	if _, fromKernel := errors.AsType[*fs.PathError](err); fromKernel || errors.Is(err, os.ErrClosed) {
		return 0, err
	}
	// The driver could not split one packet, or not all of it. The device is fine.
	n = max(n, 0)
	sizes[n] = 0
	return n + 1, nil
}

func (d *batched) Write(packets [][]byte) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	var failed error
	for at := 0; d.runs != nil && d.limit > 1 && at < len(packets); {
		n := d.runs.measure(packets[at:])
		if n == 0 {
			at++
			continue
		}
		failed = cmp.Or(failed, d.writeCopies(packets[:at]))
		packets, at = packets[at:], 0
		if err := d.runs.write(packets[:n]); !d.refused(err) {
			failed, packets = cmp.Or(failed, err), packets[n:]
		}
	}
	return cmp.Or(failed, d.writeCopies(packets))
}

// writeCopies writes through the driver, which changes the buffers that it is given.
func (d *batched) writeCopies(packets [][]byte) (failed error) {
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
