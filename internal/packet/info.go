// Package packet reads and rewrites IP packets without allocating.
package packet

import "net/netip"

// Info is what a packet's headers say about where it goes.
type Info struct {
	Src, Dst         netip.Addr
	SrcPort, DstPort uint16
	Protocol         uint8 // the first upper-layer protocol, past IPv6 extension headers
	Fragment         bool  // any fragment, the first included
	LaterFragment    bool  // a fragment without the upper-layer header
	DontFragment     bool
	Offset           int // where the upper-layer header starts
}
