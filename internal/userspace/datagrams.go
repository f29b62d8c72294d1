package userspace

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/netstack"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

// minMTU6 is what every IPv6 path carries (RFC 8200 §5).
const minMTU6 = 1280

var be = binary.BigEndian

// briefIdle is how long a silent flow is kept if it is one of questions and answers.
const briefIdle = 15 * time.Second

// HandleUDP uses a connected socket for each flow, so that only the destination
// that the proxy's policy allowed can answer.
func (f gateway) HandleUDP(from, to netip.AddrPort, payload []byte) {
	key := flowKey{packet.ProtoUDP, from, to}
	fl := f.flows.touch(key)
	if fl == nil {
		conn, err := f.dialUDP(to)
		if err != nil {
			f.drops.Add(drop.NoRoute, 1)
			f.report(key, err)
			return
		}
		idle := udpIdle
		if to.Port() == dnsPort {
			idle = briefIdle
		}
		if fl = f.open(key, conn, idle, f.replyUDP); fl == nil {
			return
		}
	}
	f.send(fl, payload)
}

func (f *Forwarder) dialUDP(to netip.AddrPort) (*net.UDPConn, error) {
	to, ok := f.destination(to)
	if !ok {
		return nil, syscall.ECONNREFUSED
	}
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to))
	if err != nil {
		return nil, err
	}
	_ = conn.SetReadBuffer(socketBuffer)
	return conn, nil
}

// open makes a flow that hands what its socket receives to reply.
func (f *Forwarder) open(key flowKey, s socket, idle time.Duration, reply func(*flow, []byte)) *flow {
	fl := &flow{key: key, socket: s, idle: idle}
	added := f.flows.add(fl, func() {
		for {
			err := receive(s, func(b []byte) { reply(fl, b) })
			if _, fromNetwork := errors.AsType[syscall.Errno](err); fromNetwork {
				f.report(key, err)
			} else if err != nil {
				return
			}
			f.flows.touch(key)
			f.AwaitRoom()
			if fl.unanswered.Add(-1); fl.answered() {
				return // for an earlier deadline
			}
		}
	})
	if added == nil {
		f.full(key.from.Addr())
	}
	return added
}

// receive waits for a datagram. It borrows a buffer only once there is one to read.
func receive(s socket, use func([]byte)) error {
	raw, err := s.SyscallConn()
	if err != nil {
		return err
	}
	var failed error
	err = raw.Read(func(fd uintptr) bool {
		buf := largeBuffers.Get().(*[largeBuffer]byte)
		defer largeBuffers.Put(buf)
		var n int
		if n, failed = syscall.Read(int(fd), buf[:]); failed == nil {
			use(buf[:n])
		}
		return !errors.Is(failed, syscall.EAGAIN)
	})
	if err != nil {
		return err
	}
	return failed
}

// send never waits, since every client's packets pass through its caller.
func (f *Forwarder) send(fl *flow, payload []byte) {
	fl.unanswered.Add(1)
	raw, err := fl.socket.SyscallConn()
	if err == nil {
		var failed error
		if err = raw.Control(func(fd uintptr) { _, failed = syscall.Write(int(fd), payload) }); err == nil {
			err = failed
		}
	}
	switch {
	case err == nil:
	case errors.Is(err, syscall.EAGAIN), errors.Is(err, syscall.ENOBUFS):
		f.drops.Add(drop.QueueFull, 1)
	default:
		f.drops.Add(drop.NoRoute, 1)
		f.report(fl.key, err)
	}
}

func (f *Forwarder) replyUDP(fl *flow, payload []byte) {
	buf := largeBuffers.Get().(*[largeBuffer]byte)
	defer largeBuffers.Put(buf)
	if pkt := packet.AppendUDP(buf[:0], fl.key.to, fl.key.from, payload); pkt != nil {
		f.reply(fl, pkt)
	} else {
		f.drops.Add(drop.TooBig, 1)
	}
}

// reply sends pkt to a flow's client. If it must be fragmented, the parts fit any tunnel.
func (f *Forwarder) reply(fl *flow, pkt []byte) {
	client := fl.key.from.Addr()
	if len(pkt) <= minMTU6 || len(pkt) <= netstack.MaxMTU && f.flows.fits(client, len(pkt)) {
		f.Send(pkt)
	} else {
		packet.FragmentOwn(pkt, minMTU6, f.Send)
	}
}

// heedError notes the MTU if pkt says that a reply was too big. IPv4 needs none
// of this, since the tunnel fragments it.
func (f *Forwarder) heedError(pkt []byte, info, inner *packet.Info) {
	const packetTooBig = 2
	if info.Src.Is6() && pkt[info.Offset] == packetTooBig {
		f.flows.tooBig(inner.Dst, int(min(be.Uint32(pkt[info.Offset+4:]), netstack.MaxMTU)))
	}
}
