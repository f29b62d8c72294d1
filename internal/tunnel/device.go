package tunnel

import (
	"runtime"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

// readAhead packets fill two GSO writes.
const readAhead = 88

// Source is the reading half of a tun.Device.
type Source interface {
	Read(bufs [][]byte, sizes []int, offset int) (int, error)
	BatchSize() int
}

// ReadDevice hands batches of parsed packets to send until reading fails. send
// owns the buffers, but not the slice.
func ReadDevice(dev Source, drops *drop.Counters, send func([]*packet.Buffer)) error {
	size := dev.BatchSize()
	buffers, raw, sizes := make([]*packet.Buffer, size), make([][]byte, size), make([]int, size)
	batch := make([]*packet.Buffer, 0, size)
	for i := range buffers {
		buffers[i] = packet.NewBuffer()
		raw[i] = buffers[i].Raw[:]
	}
	for unsent := 0; ; {
		n, err := dev.Read(raw, sizes, packet.Headroom)
		if err != nil {
			return err
		}
		batch = batch[:0]
		for i, b := range buffers[:n] {
			b.Len = sizes[i]
			switch {
			case b.Len == 0:
				drops.Add(drop.TooBig, 1)
			case packet.Parse(b.Bytes(), &b.Info) != nil:
				drops.Add(drop.Malformed, 1)
			default:
				batch = append(batch, b)
				buffers[i] = packet.NewBuffer()
				raw[i] = buffers[i].Raw[:]
			}
		}
		if len(batch) > 0 {
			send(batch)
			// Let these be sent before more are read, while they are still in the cache.
			if unsent += len(batch); unsent >= readAhead {
				unsent = 0
				runtime.Gosched()
			}
		}
	}
}
