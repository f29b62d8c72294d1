package netstack

import (
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"
)

// buffers bounds the bytes that one TCP connection holds in each direction. A
// buffer starts at its first size, and grows only while data flows fast enough
// to need it.
type buffers struct{ send, receive, most int }

var (
	hostBuffers = buffers{send: 512 << 10, receive: 4 << 20, most: 8 << 20}
	// A gateway has many connections, whose peers it does not trust to read.
	gatewayBuffers = buffers{send: 256 << 10, receive: 1 << 20, most: 8 << 20}
)

// udpBuffer is the receive buffer of a UDP socket.
const udpBuffer = 1 << 20

func (s *Stack) tuneTCP(b buffers) {
	for _, option := range []tcpip.SettableTransportProtocolOption{
		&tcpip.TCPSendBufferSizeRangeOption{Min: tcp.MinBufferSize, Default: b.send, Max: b.most},
		&tcpip.TCPReceiveBufferSizeRangeOption{Min: tcp.MinBufferSize, Default: b.receive, Max: b.most},
		new(tcpip.TCPModerateReceiveBufferOption(true)),
		new(tcpip.TCPSACKEnabled(true)),
		// RFC 6675's recovery, not RACK: after a burst of losses gVisor's RACK can
		// fall into repairing one segment per timeout.
		new(tcpip.TCPRecovery(0)),
		// gVisor's CUBIC rounds its window down on every ACK, so it grows more
		// slowly than Reno's.
		new(tcpip.CongestionControlOption("reno")),
		// Resume within 10 s of an outage's end, and give up after about ten minutes.
		new(tcpip.TCPMaxRTOOption(10 * time.Second)),
		new(tcpip.TCPMaxRetriesOption(64)),
		// A gateway's connections stop counting against its bounds when they close.
		new(tcpip.TCPTimeWaitTimeoutOption(10 * time.Second)),
	} {
		must(s.stack.SetTransportProtocolOption(tcp.ProtocolNumber, option))
	}
}

// keepAlive frees a connection ten minutes after its peer has vanished.
func keepAlive(ep tcpip.Endpoint) {
	ep.SocketOptions().SetKeepAlive(true)
	must(ep.SetSockOpt(new(tcpip.KeepaliveIdleOption(5 * time.Minute))))
	must(ep.SetSockOpt(new(tcpip.KeepaliveIntervalOption(30 * time.Second))))
	must(ep.SetSockOptInt(tcpip.KeepaliveCountOption, 10))
}
