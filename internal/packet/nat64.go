package packet

import "net/netip"

// ToNAT64 returns the address that stands for an IPv4 one under a NAT64 prefix.
func ToNAT64(prefix netip.Prefix, addr netip.Addr) netip.Addr {
	v6, v4 := prefix.Masked().Addr().As16(), addr.As4()
	for i, at := range embedded(prefix.Bits()) {
		v6[at] = v4[i]
	}
	return netip.AddrFrom16(v6)
}

// FromNAT64 returns the IPv4 address that follows a NAT64 prefix of so many bits.
func FromNAT64(addr netip.Addr, bits int) netip.Addr {
	v6, v4 := addr.As16(), [4]byte{}
	for i, at := range embedded(bits) {
		v4[i] = v6[at]
	}
	return netip.AddrFrom4(v4)
}

// embedded returns where an IPv4 address lies after a prefix. It skips byte 8 (RFC 6052 §2.2).
func embedded(bits int) (places [4]int) {
	at := min(bits/8, 12)
	for i := range places {
		if at == 8 {
			at++
		}
		places[i] = at
		at++
	}
	return places
}
