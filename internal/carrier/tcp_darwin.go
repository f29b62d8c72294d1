package carrier

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/wire"
)

const (
	stallOption = unix.TCP_RXT_CONNDROPTIME
	stallUnit   = time.Second
)

func kernelInfo(fd int) wire.TransportInfo {
	tcp, err := unix.GetsockoptTCPConnectionInfo(fd, unix.IPPROTO_TCP, unix.TCP_CONNECTION_INFO)
	if err != nil || tcp.Maxseg == 0 {
		return wire.TransportInfo{}
	}
	return wire.TransportInfo{
		Cwnd:     int64(tcp.Snd_cwnd / tcp.Maxseg), // Darwin counts it in bytes
		RcvSpace: int64(tcp.Snd_wnd),
		MSS:      int64(tcp.Maxseg),
		RTT:      time.Duration(tcp.Srtt) * time.Millisecond,
		RTTVar:   time.Duration(tcp.Rttvar) * time.Millisecond,
	}
}
