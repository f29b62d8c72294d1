package udp

import (
	"encoding/binary"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	maxRuns     = 32
	maxSegments = 64    // UDP_MAX_SEGMENTS on the oldest kernels with GSO
	maxRunBytes = 65000 // under the largest IP packet, with headers
	writeArena  = 1 << 17
)

// A run is consecutive packets to one destination that can leave as one
// UDP_SEGMENT write: all of one size, except that the last may be shorter.
type run struct {
	to             endpoints
	start, end     int
	segment, count int
}

func (r *run) accepts(size int, to endpoints) bool {
	bytes := r.end - r.start
	return size <= r.segment && bytes == r.count*r.segment && r.count < maxSegments &&
		bytes+size <= maxRunBytes && r.to == to
}

// sender gathers runs and sends them with one sendmmsg.
type sender struct {
	inet6, gso bool
	data       []byte
	runs       []run
	envelopes  [maxRuns]envelope
	msgs       [maxRuns]mmsghdr

	sendmmsg func(fd uintptr, msgs []mmsghdr) (int, unix.Errno)
	send     func(fd uintptr) bool
	todo     []mmsghdr
	sent     int
	errno    unix.Errno
}

func (s *sender) init() {
	s.data = make([]byte, 0, writeArena)
	s.sendmmsg = func(fd uintptr, msgs []mmsghdr) (int, unix.Errno) { return mmsg(unix.SYS_SENDMMSG, fd, msgs) }
	s.send = func(fd uintptr) bool {
		s.sent, s.errno = s.sendmmsg(fd, s.todo)
		return s.errno != unix.EAGAIN
	}
}

func (s *sender) pending() bool { return len(s.runs) > 0 }

// write queues b, and reports whether it began a batch.
func (c *Conn) write(b []byte, to endpoints) bool {
	s := &c.out
	if n := len(s.runs); n > 0 && s.gso && len(s.data)+len(b) <= writeArena && s.runs[n-1].accepts(len(b), to) {
		s.data = append(s.data, b...)
		s.runs[n-1].end = len(s.data)
		s.runs[n-1].count++
		return false
	}
	if len(s.runs) == maxRuns || len(s.data) > maxRunBytes-len(b) {
		c.flush()
	}
	s.runs = append(s.runs, run{to: to, start: len(s.data), end: len(s.data) + len(b), segment: len(b), count: 1})
	s.data = append(s.data, b...)
	return len(s.runs) == 1
}

func (c *Conn) flush() {
	s := &c.out
	for i, r := range s.runs {
		s.msgs[i] = s.message(&s.envelopes[i], r)
	}
	for i := 0; i < len(s.runs); {
		n, err := c.transmit(s.msgs[i:len(s.runs)])
		if err != nil {
			c.retry(i, err)
			n = 1
		}
		i += n
	}
	s.runs, s.data = s.runs[:0], s.data[:0]
}

func (c *Conn) transmit(msgs []mmsghdr) (int, error) {
	s := &c.out
	s.todo = msgs
	if err := c.raw.Write(s.send); err != nil {
		return 0, err
	}
	if s.errno != 0 {
		return 0, os.NewSyscallError("sendmmsg", s.errno)
	}
	return s.sent, nil
}

// retry sends the packets of the refused run i one by one. A device without
// checksum offload refuses segmentation with EIO, and an oversized first packet
// takes its run down with EINVAL or EMSGSIZE (udp(7)).
func (c *Conn) retry(i int, err error) {
	s := &c.out
	r := s.runs[i]
	if r.count == 1 || (s.errno != unix.EIO && s.errno != unix.EINVAL && s.errno != unix.EMSGSIZE) {
		c.fail(err)
		return
	}
	if s.errno == unix.EIO && s.gso {
		s.gso = false
		c.warn("the network device refused UDP segmentation offload; sending packets one by one from now on")
	}
	for start := r.start; start < r.end; start += r.segment {
		s.msgs[i] = s.message(&s.envelopes[i], run{to: r.to, start: start, end: min(start+r.segment, r.end), count: 1})
		if _, err := c.transmit(s.msgs[i : i+1]); err != nil {
			c.fail(err)
		}
	}
}

func (s *sender) message(e *envelope, r run) mmsghdr {
	control, used := e.controlBytes(), 0
	add := func(level, kind int32, size int) []byte {
		clear(control[used:][:unix.CmsgSpace(size)])
		h := (*unix.Cmsghdr)(unsafe.Pointer(&control[used]))
		h.Level, h.Type = level, kind
		h.SetLen(unix.CmsgLen(size))
		body := control[used+unix.CmsgLen(0):][:size]
		used += unix.CmsgSpace(size)
		return body
	}
	switch {
	case r.to.local.Is4():
		*(*[4]byte)(add(unix.IPPROTO_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo)[sourceOffset:]) = r.to.local.As4()
	case r.to.local.Is6():
		*(*[16]byte)(add(unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo)) = r.to.local.As16()
	}
	if r.count > 1 {
		binary.NativeEndian.PutUint16(add(unix.IPPROTO_UDP, unix.UDP_SEGMENT, 2), uint16(r.segment))
	}
	return e.header(s.data[r.start:r.end], e.setAddress(r.to.remote, s.inet6), used)
}
