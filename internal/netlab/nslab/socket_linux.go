package nslab

import "golang.org/x/sys/unix"

const udpBuffer = 8 << 20

func setCongestion(fd int, c Congestion) error {
	return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, string(c))
}

// growBuffers goes past net.core.rmem_max, which is the machine's to set.
func growBuffers(fd int) {
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, udpBuffer)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, udpBuffer)
}
