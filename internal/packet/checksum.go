package packet

import (
	"math/bits"

	"gvisor.dev/gvisor/pkg/tcpip/checksum"
)

// Checksum returns the Internet checksum (RFC 1071) of b added to initial:
// folded to 16 bits, but not complemented.
func Checksum(b []byte, initial uint32) uint16 { return checksum.Checksum(b, foldSum(initial)) }

func foldSum(sum uint32) uint16 {
	return uint16((sum + bits.RotateLeft32(sum, 16)) >> 16)
}

// rewriteWord stores value in word and mends the checksum that covers it (RFC 1624 §3).
func rewriteWord(word []byte, value uint16, sum []byte) {
	be.PutUint16(sum, ^foldSum(uint32(^be.Uint16(sum))+uint32(^be.Uint16(word))+uint32(value)))
	be.PutUint16(word, value)
}

// sealIPv4 sets the checksum of an IPv4 header.
func sealIPv4(header []byte) {
	header[10], header[11] = 0, 0
	be.PutUint16(header[10:], ^Checksum(header, 0))
}
