package tun

import (
	"bytes"
	"encoding/binary"
	"io"
	"os"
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
		"too few":      {full(3), 0},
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
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	// The driver marks its turns in the pipe that stands for the device.
	driver := &fakeDriver{refuse: func(batch [][]byte) error { _, err := w.Write([]byte{byte(len(batch))}); return err }}
	dev := newBatched(driver, "test0", func(w string) { t.Error(w) })
	dev.runs = newRunWriter(w)
	if err := dev.Write(slices.Concat(numbered(2), tcpSegments(2, 2, 2, 1), numbered(3))); err != nil {
		t.Fatal(err)
	}
	w.Close()
	got, _ := io.ReadAll(r)
	var info packet.Info
	if len(got) != 59 || got[0] != 2 || got[58] != 3 || packet.Parse(got[11:58], &info) != nil ||
		!bytes.Equal(got[51:58], []byte{0, 0, 1, 1, 2, 2, 3}) || binary.NativeEndian.Uint16(got[5:]) != 2 {
		t.Errorf("the device got %x", got)
	}
}
