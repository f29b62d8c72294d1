package netstack

import (
	"bytes"
	"math/bits"
	"os"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

// Write implements tun.Device. It never waits for Read.
func (s *Stack) Write(packets [][]byte) error {
	dispatcher := s.link.dispatcher.Load()
	if dispatcher == nil || s.link.closed() {
		return os.ErrClosed
	}
	for len(packets) > 0 {
		var info packet.Info
		if packet.Parse(packets[0], &info) != nil {
			s.drops.Add(drop.Malformed, 1)
			packets = packets[1:]
			continue
		}
		s.failDial(packets[0], &info)
		view, n := join(packets, &info)
		p := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithView(view)})
		(*dispatcher).DeliverNetworkPacket(family(info.Src), p)
		p.DecRef()
		packets = packets[n:]
	}
	s.countOverflows()
	return nil
}

// countOverflows reports the packets for which a socket had no room.
func (s *Stack) countOverflows() {
	stats := s.stack.Stats()
	total := stats.DroppedPackets.Value() + stats.UDP.ReceiveBufferErrors.Value() + stats.TCP.ForwardMaxInFlightDrop.Value()
	if seen := s.overflows.Load(); total > seen && s.overflows.CompareAndSwap(seen, total) {
		s.drops.Add(drop.ReceiveFull, int(total-seen))
	}
}

// join copies packets[0], which info describes, together with the payloads of
// the TCP segments that directly continue it, as a network card's receive
// offload does. It returns how many packets it used.
func join(packets [][]byte, info *packet.Info) (*buffer.View, int) {
	first := packets[0]
	headers, n, size := joinable(first, info), 1, len(first)
	for headers > 0 && n < len(packets) && size+len(packets[n])-headers <= offloadSize &&
		continues(packets[n-1], packets[n], info.Offset, headers) {
		size += len(packets[n]) - headers
		n++
	}
	if n == 1 {
		return buffer.NewViewWithData(first), 1
	}

	// Each payload's sum follows from its segment's checksum, so the joined
	// checksum is wrong if a part was damaged, and gVisor reads the data only once.
	view := buffer.NewView(size)
	_, _ = view.Write(first[:headers]) // a view has no write errors
	var payloads uint16
	for _, p := range packets[:n] {
		sum := ^checksum.Checksum(p[info.Offset:headers], pseudoHeader(p, len(p)-info.Offset))
		if view.Size()%2 == 1 {
			sum = bits.ReverseBytes16(sum) // RFC 1071 §2 (B)
		}
		payloads = checksum.Combine(payloads, sum)
		_, _ = view.Write(p[headers:])
	}
	joined := view.AsSlice()
	setLength(joined)
	segment := header.TCP(joined[info.Offset:])
	segment.SetFlags(uint8(header.TCP(packets[n-1][info.Offset:]).Flags()))
	segment.SetChecksum(0)
	sum := checksum.Combine(payloads, pseudoHeader(joined, len(segment)))
	segment.SetChecksum(^checksum.Checksum(joined[info.Offset:headers], sum))
	return view, n
}

// joinable returns the size of pkt's IP and TCP headers if it is a plain data
// segment, or else 0.
func joinable(pkt []byte, info *packet.Info) int {
	plain := header.IPv6MinimumSize
	if info.Src.Is4() {
		plain = header.IPv4MinimumSize
	}
	h, ok := packet.TCP(pkt, info)
	if !ok || info.Offset != plain || h.PayloadLen == 0 || !onlyData(header.TCPFlags(h.Flags)) {
		return 0
	}
	return len(pkt) - h.PayloadLen
}

func onlyData(flags header.TCPFlags) bool { return flags&^header.TCPFlagPsh == header.TCPFlagAck }

// continues reports whether next has the data that follows prev's, under
// headers that differ in nothing else. TCP starts at offset, and data at headers.
func continues(prev, next []byte, offset, headers int) bool {
	if len(next) <= headers {
		return false
	}
	same := func(from, to int) bool { return bytes.Equal(prev[from:to], next[from:to]) }
	if offset == header.IPv4MinimumSize {
		// All but the length, the ID and the checksum.
		if !same(0, 2) || !same(6, 10) || !same(12, 20) || int(header.IPv4(next).TotalLength()) != len(next) {
			return false
		}
	} else if !same(0, 4) || !same(6, 40) || offset+int(header.IPv6(next).PayloadLength()) != len(next) {
		return false
	}
	a, b := header.TCP(prev[offset:]), header.TCP(next[offset:])
	return b.SequenceNumber() == a.SequenceNumber()+uint32(len(prev)-headers) && onlyData(b.Flags()) &&
		same(offset, offset+4) && // ports
		same(offset+8, offset+13) && // acknowledgement and header length
		same(offset+14, offset+16) && // window
		same(offset+header.TCPMinimumSize, headers) // options
}
