package tun

import (
	"bytes"
	"encoding/binary"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/packet"
)

// devicePair stands for the two sides of a device: it keeps packets apart.
func devicePair(t *testing.T) (device, kernel *os.File) {
	t.Helper()
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	device, kernel = os.NewFile(uintptr(fds[0]), "device"), os.NewFile(uintptr(fds[1]), "kernel")
	t.Cleanup(func() { device.Close(); kernel.Close() })
	return device, kernel
}

func offloaded(kind uint8, size, start int, pkt []byte) []byte {
	b := []byte{unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, kind}
	for _, field := range []int{0, size, start, packet.TCPChecksumOffset} {
		b = binary.NativeEndian.AppendUint16(b, uint16(field))
	}
	return append(b, pkt...)
}

func TestReadFinishesWhatTheKernelLeft(t *testing.T) {
	small, large := tcpSegments(10)[0], tcpSegments(250)[0]
	partial := bytes.Clone(small)
	binary.BigEndian.PutUint16(partial[36:], packet.PseudoHeader(small, 30))
	file, kernel := devicePair(t)
	direct := newDirect(file)
	for _, c := range []struct {
		why   string
		given []byte
		reads [][]int
	}{
		{"more parts than buffers", offloaded(unix.VIRTIO_NET_HDR_GSO_TCPV4, 60, 20, large), [][]int{{100, 100, 100}, {100, 50}}},
		{"parts too large", offloaded(unix.VIRTIO_NET_HDR_GSO_TCPV4, 200, 20, large), [][]int{{0, 90}}},
		{"too large", offloaded(unix.VIRTIO_NET_HDR_GSO_NONE, 0, 20, large), [][]int{{0}}},
		{"a checksum past the end", offloaded(unix.VIRTIO_NET_HDR_GSO_NONE, 0, 33, small), [][]int{{0}}},
		{"an unknown offload", offloaded(0x7f, 60, 20, large), [][]int{{0}}},
		{"no header", []byte{1}, [][]int{{0}}},
		{"a checksum to finish", offloaded(unix.VIRTIO_NET_HDR_GSO_NONE, 0, 20, partial), [][]int{{50}}},
	} {
		if _, err := kernel.Write(c.given); err != nil {
			t.Fatal(err)
		}
		for _, want := range c.reads {
			bufs, sizes := [][]byte{make([]byte, 116), make([]byte, 116), make([]byte, 116)}, make([]int, 3)
			n, err := direct.read(bufs, sizes, 16)
			if err != nil || !slices.Equal(sizes[:n], want) {
				t.Fatalf("%s: sizes %v, want %v (%v)", c.why, sizes[:n], want, err)
			}
			for i, size := range want {
				if p := bufs[i][16:][:size]; size > 0 && packet.Checksum(p[20:], uint32(packet.PseudoHeader(p, size-20))) != 0xffff {
					t.Errorf("%s: wrong checksum in %x", c.why, p)
				}
			}
		}
	}
}
