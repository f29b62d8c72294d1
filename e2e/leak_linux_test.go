package e2e

import (
	"encoding/binary"
	"net"

	"golang.org/x/sys/unix"
)

// sendOnLink puts an IPv4 packet straight on an interface that has no link-layer header.
func sendOnLink(name string, pkt []byte) error {
	iface, err := net.InterfaceByName(name)
	if err != nil {
		return err
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_IP))
	return unix.Sendto(fd, pkt, 0, &unix.SockaddrLinklayer{Protocol: protocol, Ifindex: iface.Index})
}
