package tunnel

import (
	"io"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

// repeater is a device that has the same packet to read, a batch for each credit.
type repeater struct {
	pkt     []byte
	credits chan struct{}
}

const repeatBatch = 40

func (repeater) BatchSize() int { return repeatBatch }

func (r repeater) Read(bufs [][]byte, sizes []int, offset int) (int, error) {
	if _, open := <-r.credits; !open {
		return 0, io.EOF
	}
	for i := range bufs {
		sizes[i] = copy(bufs[i][offset:], r.pkt)
	}
	return len(bufs), nil
}

// BenchmarkPacketPath sends packets from a device through both ends of a tunnel,
// over loopback, with every extension on. It reports the allocations that this
// module makes apart from those of its libraries.
func BenchmarkPacketPath(b *testing.B) {
	far, err := carrier.ListenUDP(b.Context(), "127.0.0.1:0", nil, nil)
	must(b, err)
	p := connectOver(b, far, AllExtensions, nil)
	device := repeater{p.client.udp(1, 0, 1100), make(chan struct{})}
	arrived := make(chan int, 1<<16)
	var running sync.WaitGroup
	b.Cleanup(running.Wait)
	for _, e := range []*end{p.client, p.proxy} {
		e.Tunnel = New(e.stream, Config{
			Terms: e.terms, Settings: Settings{RetxMin: 8, RetxMax: 8}, Drops: &e.drops,
			Admit:   func([]byte, *packet.Info) drop.Reason { return drop.None },
			Deliver: func(packets [][]byte) error { arrived <- len(packets); return nil },
		})
		running.Go(func() { _ = e.Run(b.Context()) })
	}
	running.Go(func() { _ = ReadDevice(device, &p.client.drops, p.client.Send) })
	defer close(device.credits)

	send := func(packets int) {
		for flying := 0; packets > 0 || flying > 0; {
			if packets > 0 && flying < 4*repeatBatch {
				device.credits <- struct{}{}
				packets, flying = packets-repeatBatch, flying+repeatBatch
			} else {
				flying -= <-arrived
			}
		}
	}
	send(50_000) // until the pools and rings have their size

	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 1
	before := allocations()
	send(b.N)
	after := allocations()
	b.ReportMetric(0, "ns/op") // recording every allocation takes far longer than a packet
	for who, unit := range [...]string{byUs: "own-allocs/op", byPool: "pool-allocs/op", byLibrary: "library-allocs/op"} {
		b.ReportMetric(float64(after[who]-before[who])/float64(b.N), unit)
	}
}

const (
	byUs      = iota
	byPool    // the buffer pool, which each garbage collection makes rebuild itself
	byLibrary // quic-go
)

// allocations sorts the allocations so far by the innermost caller outside the standard library.
func allocations() (count [3]int64) {
	runtime.GC()
	records := make([]runtime.MemProfileRecord, 1<<12)
	n, _ := runtime.MemProfile(records, true)
	for _, r := range records[:n] {
		for frames, more := runtime.CallersFrames(r.Stack()), true; more; {
			var f runtime.Frame
			if f, more = frames.Next(); !strings.HasPrefix(f.Function, "github.com/") {
				continue
			}
			switch {
			case !strings.HasPrefix(f.Function, "github.com/tunnelctl/"):
				count[byLibrary] += r.AllocObjects
			case strings.HasSuffix(f.File, "/packet/buffer.go"):
				count[byPool] += r.AllocObjects
			case !strings.HasSuffix(f.Function, ".allocations"):
				count[byUs] += r.AllocObjects
			}
			break
		}
	}
	return count
}
