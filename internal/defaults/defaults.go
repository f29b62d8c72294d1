// Package defaults holds the figures on which the client, the proxy and their
// flags have to agree.
package defaults

// What a setting of zero stands for.
const (
	RetxMax           = 16
	MaxTunnels        = 4096
	MaxTunnelsPerUser = 64
	HandshakeRate     = 200
)

// Listen is where a proxy listens unless told otherwise.
const Listen = ":443"

// MinMTU is the lowest ceiling that a tunnel's MTU can be given.
const MinMTU = 576
