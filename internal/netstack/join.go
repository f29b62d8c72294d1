package netstack

import (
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
	headers, n, size := packet.DataHeaders(first, info), 1, len(first)
	for headers > 0 && n < len(packets) && size+len(packets[n])-headers <= offloadSize &&
		packet.Continues(packets[n-1], packets[n], info.Offset, headers) {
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
		sum := ^checksum.Checksum(p[info.Offset:headers], packet.PseudoHeader(p, len(p)-info.Offset))
		if view.Size()%2 == 1 {
			sum = bits.ReverseBytes16(sum) // RFC 1071 §2 (B)
		}
		payloads = checksum.Combine(payloads, sum)
		_, _ = view.Write(p[headers:])
	}
	joined := view.AsSlice()
	packet.SetLength(joined, len(joined))
	segment := header.TCP(joined[info.Offset:])
	segment.SetFlags(uint8(header.TCP(packets[n-1][info.Offset:]).Flags()))
	segment.SetChecksum(0)
	sum := checksum.Combine(payloads, packet.PseudoHeader(joined, len(segment)))
	segment.SetChecksum(^checksum.Checksum(joined[info.Offset:headers], sum))
	return view, n
}
