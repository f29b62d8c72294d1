package e2e

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"
)

// A udpFlow is one direction between two sockets.
type udpFlow struct {
	t        *testing.T
	name     string
	from, to *net.UDPConn
	dst      netip.AddrPort
}

// A udpPair is both directions between the client and the origin.
type udpPair struct{ up, down udpFlow }

func (p udpPair) flows() []udpFlow { return []udpFlow{p.up, p.down} }

// udpPair opens the sockets, and the way back through the proxy's NAT.
func (w *world) udpPair(origin netip.Addr) udpPair {
	w.t.Helper()
	wildcard := netip.IPv6Unspecified()
	if origin.Is4() {
		wildcard = netip.IPv4Unspecified()
	}
	near, err := w.Client.ListenUDP(netip.AddrPortFrom(wildcard, 0))
	must(w.t, err)
	w.t.Cleanup(func() { near.Close() })
	far, err := w.Origin.ListenUDP(netip.AddrPortFrom(origin, 0))
	must(w.t, err)
	w.t.Cleanup(func() { far.Close() })

	up := udpFlow{w.t, "up", near, far, far.LocalAddr().(*net.UDPAddr).AddrPort()}
	return udpPair{up, udpFlow{w.t, "down", far, near, up.deliver(1)}}
}

func (f udpFlow) write(payload []byte) {
	f.t.Helper()
	_, err := f.from.WriteToUDPAddrPort(payload, f.dst)
	must(f.t, err)
}

// deliver sends datagrams of this payload size until one arrives, and returns its source.
func (f udpFlow) deliver(size int) (source netip.AddrPort) {
	f.t.Helper()
	buf := make([]byte, 1<<16)
	defer func() { _ = f.to.SetReadDeadline(time.Time{}) }()
	eventually(f.t, fmt.Sprintf("%d bytes of UDP to get %s", size, f.name), func() error {
		_, err := f.from.WriteToUDPAddrPort(buf[:size], f.dst)
		_ = f.to.SetReadDeadline(time.Now().Add(500 * time.Millisecond))
		for n := -1; err == nil && n != size; {
			n, source, err = f.to.ReadFromUDPAddrPort(buf)
		}
		return err
	})
	return source
}

// A countedFlow numbers its datagrams, to tell which arrive.
type countedFlow struct {
	udpFlow
	sent uint32
	lost int // as awaitLost last found

	mu      sync.Mutex
	arrived map[uint32]int
}

// count takes over the flow's receiving socket.
func (f udpFlow) count() *countedFlow {
	c := &countedFlow{udpFlow: f, arrived: map[uint32]int{}}
	go func() {
		for buf := make([]byte, 2048); ; {
			n, err := f.to.Read(buf)
			if err != nil {
				return
			}
			if n >= 4 {
				c.mu.Lock()
				c.arrived[binary.BigEndian.Uint32(buf)]++
				c.mu.Unlock()
			}
		}
	}()
	return c
}

// send sends n datagrams back to back.
func (c *countedFlow) send(n, size int) {
	c.t.Helper()
	payload := make([]byte, size)
	for range n {
		binary.BigEndian.PutUint32(payload, c.sent)
		c.write(payload)
		c.sent++
	}
}

// awaitLost returns how many datagrams are still missing once none has arrived
// for a second. A datagram that arrives twice fails the test.
func (c *countedFlow) awaitLost() (lost int) {
	c.t.Helper()
	changed := time.Now()
	eventually(c.t, "the last datagrams", func() error {
		c.mu.Lock()
		defer c.mu.Unlock()
		for number, times := range c.arrived {
			if times > 1 {
				c.t.Fatalf("%s: datagram %d arrived %d times", c.name, number, times)
			}
		}
		if missing := int(c.sent) - len(c.arrived); missing != lost {
			lost, changed = missing, time.Now()
		}
		return unless(lost <= c.lost || time.Since(changed) > time.Second, "%d are missing", lost)
	})
	c.lost = lost
	return lost
}

// drops describes what both ends of the one tunnel have discarded.
func (w *world) drops() string {
	w.t.Helper()
	text := fmt.Sprint("the client dropped ", w.client.status().Drops)
	for _, p := range w.proxy.peers() {
		text += fmt.Sprint(", the proxy ", p.Drops)
	}
	return text
}
