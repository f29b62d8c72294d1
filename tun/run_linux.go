package tun

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/packet"
)

const (
	minRun = 2
	maxRun = 64
	// A device takes a large packet whole only while it is under 64 KiB with all
	// its link headers. The kernel's TCP leaves about as much room for them.
	maxRunBytes = 1<<16 - 512
)

// runWriter writes consecutive segments of one TCP connection as one large
// packet, straight from where they lie. The driver would copy each one twice.
type runWriter struct {
	out  call
	head [virtioHeaderLen + 100]byte // and the largest IP and TCP headers

	offset, headers int // of TCP and of the data, in the run last measured
}

// measure returns the length of the run that packets start with, or 0.
func (w *runWriter) measure(packets [][]byte) int {
	var info packet.Info
	if len(packets) < minRun || len(packets[1]) > len(packets[0]) || packet.Parse(packets[0], &info) != nil {
		return 0
	}
	if w.offset, w.headers = info.Offset, packet.DataHeaders(packets[0], &info); w.headers == 0 {
		return 0
	}
	// Only the last segment may be shorter, since the kernel may cut the run up again.
	full, n := len(packets[0]), 1
	for n < min(len(packets), maxRun) && len(packets[n-1]) == full && len(packets[n]) <= full &&
		w.headers+(n+1)*(full-w.headers) <= maxRunBytes && packet.Continues(packets[n-1], packets[n], w.offset, w.headers) {
		n++
	}
	if n < minRun {
		return 0
	}
	// The kernel will not check a run's checksums, so a damaged segment must not be in one.
	for i, p := range packets[:n] {
		if packet.Checksum(p[w.offset:], uint32(packet.PseudoHeader(p, len(p)-w.offset))) != 0xffff {
			n = i
			break
		}
	}
	if n < minRun {
		return 0
	}
	return n
}

// write writes the run last measured.
func (w *runWriter) write(run [][]byte) error {
	head := w.head[:virtioHeaderLen+w.headers]
	ip := head[virtioHeaderLen:]
	copy(ip, run[0])
	w.out.add(head)
	size := w.headers
	for _, p := range run {
		w.out.add(p[w.headers:])
		size += len(p) - w.headers
		ip[w.offset+13] |= p[w.offset+13] // Push
	}
	packet.SetLength(ip, size)
	binary.BigEndian.PutUint16(ip[w.offset+packet.TCPChecksumOffset:], packet.PseudoHeader(ip, size-w.offset))

	head[virtioFlags], head[virtioKind] = unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, unix.VIRTIO_NET_HDR_GSO_TCPV4
	if ip[0]>>4 == 6 {
		head[virtioKind] = unix.VIRTIO_NET_HDR_GSO_TCPV6
	}
	for i, field := range [...]int{w.headers, len(run[0]) - w.headers, w.offset, packet.TCPChecksumOffset} {
		binary.NativeEndian.PutUint16(head[virtioHeaders+2*i:], uint16(field))
	}
	_, err := w.out.do()
	return err
}

// writeOne writes a packet as it is, for the kernel to check.
func (w *runWriter) writeOne(pkt []byte) error {
	clear(w.head[:virtioHeaderLen])
	w.out.add(w.head[:virtioHeaderLen])
	w.out.add(pkt)
	_, err := w.out.do()
	return err
}
