package tun

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/packet"
)

// reader reads what the kernel has left for a network card to finish.
type reader struct {
	in       call
	splitter packet.Splitter
	buffer   [virtioHeaderLen + 1<<16 + 40]byte // IPv6's length leaves out its header
}

func (r *reader) read(bufs [][]byte, sizes []int, offset int) (n int, err error) {
	if !r.splitter.Pending() {
		r.in.add(r.buffer[:])
		size, err := r.in.do()
		if err != nil {
			return 0, err
		}
		size = min(max(size, virtioHeaderLen), len(r.buffer))
		if sizes[0] = r.open(r.buffer[:virtioHeaderLen], r.buffer[virtioHeaderLen:size], bufs[0][offset:]); !r.splitter.Pending() {
			return 1, nil
		}
	}
	for ; n < len(bufs) && r.splitter.Pending(); n++ {
		sizes[n] = r.splitter.Next(bufs[n][offset:])
	}
	return n, nil
}

// open copies an ordinary packet to out and returns its size, or loads a large one into the splitter.
func (r *reader) open(head, pkt, out []byte) int {
	field := func(at int) int { return int(binary.NativeEndian.Uint16(head[at:])) }
	start := field(virtioChecksumStart)
	switch head[virtioKind] {
	case unix.VIRTIO_NET_HDR_GSO_TCPV4, unix.VIRTIO_NET_HDR_GSO_TCPV6:
		r.splitter.Load(pkt, packet.ProtoTCP, start, field(virtioSegmentSize))
	case unix.VIRTIO_NET_HDR_GSO_UDP_L4:
		r.splitter.Load(pkt, packet.ProtoUDP, start, field(virtioSegmentSize))
	case unix.VIRTIO_NET_HDR_GSO_NONE:
		if at := field(virtioChecksumOffset); head[virtioFlags]&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 {
			if start+at+2 > len(pkt) {
				return 0
			}
			packet.FinishChecksum(pkt[start:], at)
		}
		if len(pkt) <= len(out) {
			return copy(out, pkt)
		}
	}
	return 0
}
