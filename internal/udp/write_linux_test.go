package udp

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// batch queues packets with nothing flushing in between, and sends them.
func batch(c *Conn, to *Conn, packets ...[]byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, p := range packets {
		c.write(p, endpoints{remote: addrPort(to)})
	}
	c.flush()
}

// pair returns two sockets. The first one's kernel asks refuse about each message.
func pair(t *testing.T, warn func(string), refuse func(size int, segmented bool) unix.Errno) (a, b *Conn) {
	a, b = listen(t, "udp4", "127.0.0.1:0", warn), listen(t, "udp4", "127.0.0.1:0", nil)
	if !a.out.gso {
		t.Skip("this kernel has no UDP segmentation offload")
	}
	kernel := a.out.sendmmsg
	a.out.sendmmsg = func(fd uintptr, msgs []mmsghdr) (int, unix.Errno) {
		h := msgs[0].hdr
		segmented := h.Controllen > 0 && (*unix.Cmsghdr)(unsafe.Pointer(h.Control)).Type == unix.UDP_SEGMENT
		if errno := refuse(int(h.Iov.Len), segmented); errno != 0 {
			return 0, errno
		}
		return kernel(fd, msgs[:1])
	}
	return a, b
}

func TestEqualPacketsLeaveInOneWrite(t *testing.T) {
	var writes []int
	a, b := pair(t, nil, func(size int, _ bool) unix.Errno { writes = append(writes, size); return 0 })
	packets := numbered(append(slices.Repeat([]int{100}, 66), 50, 100, 200)...)
	batch(a, b, packets...)
	expect(t, b, packets...)
	if want := []int{6400, 250, 100, 200}; !slices.Equal(writes, want) {
		t.Errorf("writes of %v bytes, want %v", writes, want)
	}
}

func TestSegmentationRefusedWithEIOFallsBackAndSaysSoOnce(t *testing.T) {
	var warnings, refused int
	a, b := pair(t, func(string) { warnings++ }, func(_ int, segmented bool) unix.Errno {
		if !segmented {
			return 0
		}
		refused++
		return unix.EIO
	})
	packets := numbered(1000, 1000, 400, 1200, 1200, 7) // two runs
	for range 3 {
		batch(a, b, packets...)
		expect(t, b, packets...)
	}
	if warnings != 1 || refused != 2 || len(a.Failures()) != 0 {
		t.Errorf("%d warnings, %d refused writes, %d failures; want 1, 2 and 0", warnings, refused, len(a.Failures()))
	}
}

func TestOversizedProbeTakesNoOtherPacketWithIt(t *testing.T) {
	a, b := pair(t, func(w string) { t.Error(w) }, func(size int, _ bool) unix.Errno {
		if size >= 1450 {
			return unix.EMSGSIZE
		}
		return 0
	})
	packets := numbered(1450, 1200)
	batch(a, b, packets...)
	expect(t, b, packets[1])
	if !a.out.gso || len(a.Failures()) != 0 {
		t.Errorf("offload %v, %d failures", a.out.gso, len(a.Failures()))
	}
}

func TestRefusedWriteIsReportedAndTheRestAreSent(t *testing.T) {
	a, b := pair(t, nil, func(size int, _ bool) unix.Errno {
		if size == 1 {
			return unix.ENETUNREACH
		}
		return 0
	})
	packets := numbered(1, 2)
	batch(a, b, packets...)
	expect(t, b, packets[1])
	if len(a.Failures()) != 1 || !errors.Is(<-a.Failures(), unix.ENETUNREACH) {
		t.Error("the refusal was not reported")
	}
}

func TestReplyComesFromTheAddressThatWasWrittenTo(t *testing.T) {
	for _, network := range []string{"udp4", "udp"} {
		server, client := listen(t, network, ":0", nil), listen(t, "udp4", "127.0.0.1:0", nil)
		second := netip.AddrPortFrom(netip.MustParseAddr("127.0.0.2"), addrPort(server).Port())
		send(t, client, net.UDPAddrFromAddrPort(second), []byte("hello"))
		packets := numbered(100, 100, 100)
		send(t, server, expect(t, server, []byte("hello")), packets...)
		if from := expect(t, client, packets...); from.String() != second.String() {
			t.Errorf("%s: the reply came from %v, want %v", network, from, second)
		}
	}
}

// Each byte of script is a packet: its low bit picks the receiver, and the rest its size.
func FuzzBatchesArriveAsWritten(f *testing.F) {
	f.Add([]byte{200, 200, 201, 200, 100, 100, 255, 0})
	f.Add(slices.Repeat([]byte{254}, 60))
	f.Add(slices.Repeat([]byte{2, 3}, 30))
	f.Fuzz(func(t *testing.T, script []byte) {
		a := listen(t, "udp4", "127.0.0.1:0", nil)
		receivers := [2]*Conn{listen(t, "udp4", "127.0.0.1:0", nil), listen(t, "udp4", "127.0.0.1:0", nil)}
		var sizes []int
		for _, step := range script[:min(len(script), 60)] { // what a default receive buffer holds
			sizes = append(sizes, 1+int(step/2)*11)
		}
		packets := numbered(sizes...)
		a.mu.Lock()
		for i, p := range packets {
			a.write(p, endpoints{remote: addrPort(receivers[script[i]%2])})
		}
		a.flush()
		a.mu.Unlock()
		for i, p := range packets {
			expect(t, receivers[script[i]%2], p)
		}
	})
}
