package carrier

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/wire"
)

const (
	stallOption = unix.TCP_USER_TIMEOUT
	stallUnit   = time.Millisecond
)

func kernelInfo(fd int) wire.TransportInfo {
	tcp, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return wire.TransportInfo{}
	}
	algorithm, _ := unix.GetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION)
	return wire.TransportInfo{
		CCAlgo:   algorithm,
		Cwnd:     int64(tcp.Snd_cwnd),
		RcvSpace: int64(tcp.Snd_wnd), // the peer's window is the one that limits our rate
		MSS:      int64(tcp.Snd_mss),
		RTT:      time.Duration(tcp.Rtt) * time.Microsecond,
		RTTVar:   time.Duration(tcp.Rttvar) * time.Microsecond,
	}
}
