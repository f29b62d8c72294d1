package udp

import (
	"cmp"
	"encoding/binary"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	readMessages = 8
	readSize     = 1<<16 + 64 // a whole UDP_GRO read
	// busyFor is how long a shared socket is read without a rest.
	busyFor = 2 * time.Millisecond
)

// receiver splits recvmmsg results, each of which UDP_GRO may have built from many packets.
type receiver struct {
	data      []byte
	envelopes [readMessages]envelope
	msgs      [readMessages]mmsghdr
	next, n   int
	errno     unix.Errno
	recv      func(fd uintptr) bool

	rest    []byte // of the current message
	segment int
	from    endpoints
	arrived int64 // Unix nanoseconds, once stamped

	stamped bool
	epoch   time.Time
	shedder shedder

	bell      bell
	rested    bool // the socket has run dry since the last message
	busySince time.Time
}

func (r *receiver) init() {
	r.data = make([]byte, readMessages*readSize)
	r.n, r.next = readMessages, readMessages
	r.recv = func(fd uintptr) bool {
		for i := range r.n {
			e := &r.envelopes[i]
			r.msgs[i] = e.header(r.data[i*readSize:][:readSize], unix.SizeofSockaddrInet6, len(e.controlBytes()))
		}
		r.next = 0
		if r.n, r.errno = mmsg(unix.SYS_RECVMMSG, fd, r.msgs[:]); r.errno != 0 {
			r.n = 0
		}
		r.rested = r.rested || r.errno == unix.EAGAIN
		return r.errno != unix.EAGAIN
	}
}

func (r *receiver) close() { _ = r.bell.file.Close() }

func (r *receiver) buffered() bool { return len(r.rest) > 0 || r.next < r.n }

func (c *Conn) read(b []byte) (int, endpoints, error) {
	r := &c.in
	for len(r.rest) == 0 {
		if r.next == r.n {
			if err := c.raw.Read(r.recv); err != nil {
				return 0, endpoints{}, err
			}
			if r.errno != 0 {
				return 0, endpoints{}, os.NewSyscallError("recvmmsg", r.errno)
			}
		}
		r.open(r.next)
		r.next++
		if len(c.peers) > 1 {
			now := time.Now()
			c.shed(now)
			r.pause(now)
		}
	}
	size := min(r.segment, len(r.rest))
	n := copy(b, r.rest[:size])
	r.rest = r.rest[size:]
	return n, r.from, nil
}

// shed cuts the current message short if it is part of a flood.
func (c *Conn) shed(now time.Time) {
	r := &c.in
	if !r.stamped {
		r.stamped, r.epoch = true, now
		_ = c.raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1) })
	}
	if r.arrived == 0 {
		return
	}
	size := r.shedder.keep(now.Sub(r.epoch), time.Duration(now.UnixNano()-r.arrived), &c.peer(r.from).load, len(r.rest), r.segment)
	if size > 0 && size < len(r.rest) {
		c.turn = readsPerTurn // so that the next message's wait includes the work on this one
	}
	r.rest = r.rest[:size]
}

// pause keeps one peer's load from holding up the replies to the others.
func (r *receiver) pause(now time.Time) {
	if r.rested {
		r.rested, r.busySince = false, now
	} else if now.Sub(r.busySince) >= busyFor {
		r.bell.giveWay()
		r.rested = true
	}
}

// open makes message i the current one.
func (r *receiver) open(i int) {
	e := &r.envelopes[i]
	r.rest = r.data[i*readSize:][:r.msgs[i].len]
	r.segment = len(r.rest)
	r.from, r.arrived = endpoints{remote: e.address()}, 0
	for control := e.controlBytes()[:r.msgs[i].hdr.Controllen]; len(control) > 0; {
		h, body, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			return
		}
		control = rest
		switch {
		case h.Level == unix.SOL_SOCKET && h.Type == unix.SO_TIMESTAMPNS_NEW && len(body) >= 16:
			r.arrived = int64(binary.NativeEndian.Uint64(body)*1e9 + binary.NativeEndian.Uint64(body[8:]))
		case h.Level == unix.IPPROTO_UDP && h.Type == unix.UDP_GRO && len(body) >= 4:
			r.segment = max(1, int(binary.NativeEndian.Uint32(body)))
		default:
			r.from.local = cmp.Or(packetInfo(h, body, arrivalOffset), r.from.local)
		}
	}
}
