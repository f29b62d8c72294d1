package policy

import "github.com/tunnelctl/tunnelctl/internal/packet"

const (
	ipv4HeaderLen = 20
	ipv6HeaderLen = 40

	optionEnd, optionPad      = 0, 1
	optionLoose, optionStrict = 131, 137

	headerRouting, headerFragment, headerAuth = 43, 44, 51
)

// SourceRouted reports whether a parsed packet asks to be sent on from its
// destination, which would take it round the policy (RFC 7126, section 4.3; RFC 5095).
func SourceRouted(pkt []byte, info *packet.Info) bool {
	if info.Dst.Is4() {
		return hasRouteOption(pkt[ipv4HeaderLen:info.Offset])
	}
	next := pkt[6]
	for headers := pkt[ipv6HeaderLen:info.Offset]; len(headers) > 0; {
		size := 8 + int(headers[1])*8
		switch next {
		case headerRouting:
			if segmentsLeft := headers[3]; segmentsLeft > 0 {
				return true
			}
		case headerFragment:
			size = 8
		case headerAuth:
			size = 8 + int(headers[1])*4
		}
		next, headers = headers[0], headers[size:]
	}
	return false
}

// hasRouteOption counts options that it cannot read as a route.
func hasRouteOption(options []byte) bool {
	for len(options) > 0 && options[0] != optionEnd {
		size := 1
		if kind := options[0]; kind != optionPad {
			if kind == optionLoose || kind == optionStrict || len(options) < 2 || options[1] < 2 || int(options[1]) > len(options) {
				return true
			}
			size = int(options[1])
		}
		options = options[size:]
	}
	return false
}
