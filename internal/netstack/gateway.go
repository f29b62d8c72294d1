package netstack

import (
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"

	"github.com/tunnelctl/tunnelctl/internal/drop"
)

// maxRequests bounds the connections that a Gateway has yet to answer. It is
// high so that the Gateway's own bounds, which can be fair, are met first.
const maxRequests = 1 << 15

// Gateway is given the traffic for every address.
type Gateway interface {
	// HandleTCP runs in a goroutine of its own, and must answer the request.
	HandleTCP(*Request)
	// HandleUDP is given each datagram, reassembled. It must not block or keep payload.
	HandleUDP(from, to netip.AddrPort, payload []byte)
}

// Request is a TCP SYN. Exactly one of its methods must be called.
type Request struct {
	From, To netip.AddrPort
	syn      *tcp.ForwarderRequest
}

// Accept completes the handshake.
func (r *Request) Accept() (*TCPConn, error) {
	queue := new(waiter.Queue)
	ep, err := r.syn.CreateEndpoint(queue)
	r.syn.Complete(err != nil)
	if err != nil {
		return nil, toError(err)
	}
	return newTCPConn(queue, ep), nil
}

// Refuse answers with a reset.
func (r *Request) Refuse() { r.syn.Complete(true) }

func (s *Stack) handOver(g Gateway) {
	syns := tcp.NewForwarder(s.stack, gatewayBuffers.receive, maxRequests, func(syn *tcp.ForwarderRequest) {
		id := syn.ID()
		g.HandleTCP(&Request{toAddrPort(id.RemoteAddress, id.RemotePort), toAddrPort(id.LocalAddress, id.LocalPort), syn})
	})
	s.stack.SetTransportProtocolHandler(tcp.ProtocolNumber, syns.HandlePacket)

	s.stack.SetTransportProtocolHandler(udp.ProtocolNumber, func(id stack.TransportEndpointID, p *stack.PacketBuffer) bool {
		h, data := header.UDP(p.TransportHeader().Slice()), p.Data()
		whole, intact := header.UDPValid(h, data.Checksum, uint16(data.Size()), p.NetworkProtocolNumber, id.RemoteAddress, id.LocalAddress, false)
		if !whole || !intact {
			s.drops.Add(drop.Malformed, 1)
			return true
		}
		payload, _ := data.PullUp(int(h.Length()) - header.UDPMinimumSize)
		g.HandleUDP(toAddrPort(id.RemoteAddress, id.RemotePort), toAddrPort(id.LocalAddress, id.LocalPort), payload)
		return true
	})
}
