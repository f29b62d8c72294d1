package tun

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/packet"
)

// tcpSegments returns consecutive IPv4 segments with payloads of these sizes.
func tcpSegments(sizes ...int) (all [][]byte) {
	seq := 0
	for i, size := range sizes {
		p := slices.Concat([]byte{0x45, 0, 0, 0, 0, 0, 0x40, 0, 64, 6, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2},
			make([]byte, 20), bytes.Repeat([]byte{byte(i)}, size))
		binary.BigEndian.PutUint32(p[24:], uint32(seq))
		p[32], p[33] = 5<<4, packet.TCPAck
		packet.SetLength(p, len(p))
		binary.BigEndian.PutUint16(p[36:], ^packet.Checksum(p[20:], uint32(packet.PseudoHeader(p, len(p)-20))))
		all, seq = append(all, p), seq+size
	}
	return all
}

func TestWhereARunEnds(t *testing.T) {
	full := func(n int) [][]byte { return tcpSegments(slices.Repeat([]int{1400}, n)...) }
	damaged := full(9)
	damaged[6][100]++
	for why, c := range map[string]struct {
		packets [][]byte
		want    int
	}{
		"too few":      {full(1), 0},
		"64 KiB":       {full(60), 46},
		"link headers": {tcpSegments(slices.Repeat([]int{1364}, 60)...), 47},
		"a short one":  {tcpSegments(9, 9, 9, 9, 5, 9), 5},
		"a long one":   {tcpSegments(9, 9, 9, 9, 10), 4},
		"a gap":        {slices.Delete(full(9), 5, 6), 5},
		"bad checksum": {damaged, 6},
		"not TCP":      {slices.Repeat([][]byte{make([]byte, 60)}, 9), 0},
	} {
		if got := new(runWriter).measure(c.packets); got != c.want {
			t.Errorf("%s: a run of %d, want %d", why, got, c.want)
		}
	}
}

func TestRunKeepsItsPlaceAmongOtherPackets(t *testing.T) {
	file, kernel := devicePair(t)
	// The driver marks its turn with the number of packets.
	driver := &fakeDriver{refuse: func(batch [][]byte) error { _, err := file.Write([]byte{byte(len(batch))}); return err }}
	dev := newBatched(driver, "test0", func(w string) { t.Error(w) })
	dev.direct = newDirect(file)
	datagram := packet.AppendUDP(nil, netip.MustParseAddrPort("192.0.2.1:1"), netip.MustParseAddrPort("192.0.2.2:2"), []byte("a"))
	acks := tcpSegments(make([]int, minCoalesce)...)
	if err := dev.Write(slices.Concat(acks, tcpSegments(2, 2, 2, 1), slices.Repeat([][]byte{datagram}, minCoalesce))); err != nil {
		t.Fatal(err)
	}
	next := func() []byte {
		b := make([]byte, 100)
		n, _ := kernel.Read(b)
		return b[:n]
	}
	for _, ack := range acks {
		if got := next(); !bytes.Equal(got, append(make([]byte, virtioHeaderLen), ack...)) {
			t.Fatalf("in place of an acknowledgement, the device got %x", got)
		}
	}
	var info packet.Info
	if got := next(); len(got) != 57 || packet.Parse(got[virtioHeaderLen:], &info) != nil ||
		!bytes.Equal(got[50:], []byte{0, 0, 1, 1, 2, 2, 3}) || binary.NativeEndian.Uint16(got[virtioSegmentSize:]) != 2 {
		t.Errorf("in place of the run, the device got %x", got)
	}
	if got := next(); !bytes.Equal(got, []byte{minCoalesce}) {
		t.Errorf("in place of the driver's turn, the device got %x", got)
	}
}
