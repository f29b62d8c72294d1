package packet

import "errors"

const ecnCE = 0b11 // Congestion Experienced; zero is Not-ECT (RFC 3168 §5)

// MarkCE marks pkt as having met congestion. It returns false, and changes
// nothing, if the packet's sender would not understand the mark.
func MarkCE(pkt []byte) bool {
	switch {
	case len(pkt) < ipv4HeaderLen:
		return false
	case pkt[0]>>4 == 4 && pkt[1]&ecnCE != 0:
		rewriteWord(pkt, be.Uint16(pkt)|ecnCE, pkt[10:])
	case pkt[0]>>4 == 6 && pkt[1]>>4&ecnCE != 0:
		pkt[1] |= ecnCE << 4
	default:
		return false
	}
	return true
}

// DecrementTTL counts one hop against a parsed packet. It returns false, and
// changes nothing, if the packet has no hop left.
func DecrementTTL(pkt []byte) bool {
	switch {
	case pkt[0]>>4 == 4 && pkt[8] > 1:
		rewriteWord(pkt[8:], be.Uint16(pkt[8:])-0x100, pkt[10:])
	case pkt[0]>>4 == 6 && pkt[7] > 1:
		pkt[7]--
	default:
		return false
	}
	return true
}

var (
	errDontFragment  = errors.New("packet may not be fragmented")
	errFragmentMTU   = errors.New("MTU leaves no room for a fragment's data")
	errFragmentRange = errors.New("fragment ends past the largest IP packet")
)

// Fragment splits an IPv4 packet into parsed buffers of at most mtu bytes, which
// emit then owns (RFC 791 §3.2). After an error, nothing has been emitted.
func Fragment(pkt []byte, mtu int, emit func(*Buffer)) error {
	var info Info
	if err := Parse(pkt, &info); err != nil {
		return err
	}
	mtu = min(mtu, MaxSize)
	header, data := pkt[:info.Offset], pkt[info.Offset:]
	flags := be.Uint16(pkt[6:])
	switch {
	case info.DontFragment:
		return errDontFragment
	case mtu < len(header)+8:
		return errFragmentMTU
	case int(flags&fragmentOffset)*8+len(pkt) > 0xffff:
		return errFragmentRange
	}

	for first := true; first || len(data) > 0; first = false {
		b := NewBuffer()
		size, more := len(data), uint16(0)
		if len(header)+size > mtu {
			size, more = (mtu-len(header))&^7, flagMoreFragments
		}
		b.Len = len(header) + size
		out := b.Bytes()
		copy(out, header)
		copy(out[len(header):], data[:size])
		if !first {
			blankUncopiedOptions(out[ipv4HeaderLen:len(header)])
		}
		be.PutUint16(out[2:], uint16(b.Len))
		be.PutUint16(out[6:], flags|more)
		sealIPv4(out[:len(header)])
		_ = Parse(out, &b.Info) // the header was accepted above
		emit(b)
		data, flags = data[size:], flags+uint16(size/8)
	}
	return nil
}

// blankUncopiedOptions overwrites the IPv4 options that belong in the first fragment only.
func blankUncopiedOptions(options []byte) {
	const copied = 0x80
	for option, rest := nextOption(options); option != nil; option, rest = nextOption(rest) {
		if option[0]&copied == 0 {
			for i := range option {
				option[i] = optionNOP
			}
		}
	}
}

// IPv4 and TCP lay their options out alike.
const (
	optionEnd = 0
	optionNOP = 1
)

// nextOption returns the first option that is not padding, with its kind and
// length bytes. It is nil at the end of the list, or if the list is broken.
func nextOption(options []byte) (option, rest []byte) {
	for len(options) > 0 && options[0] == optionNOP {
		options = options[1:]
	}
	if len(options) < 2 || options[0] == optionEnd || options[1] < 2 || int(options[1]) > len(options) {
		return nil, nil
	}
	return options[:options[1]], options[options[1]:]
}
