package wire

import (
	"errors"
	"fmt"
	"net/netip"
)

const maxAddressLen = maxVarintLen + 1 + 16 + 1

// Address is an entry of an ADDRESS_ASSIGN or ADDRESS_REQUEST capsule.
type Address struct {
	RequestID uint64 // 0 in an assignment that nobody asked for
	Prefix    netip.Prefix
}

// Refused reports whether an assignment is a refusal (RFC 9484 §4.7.2).
func (a Address) Refused() bool { return a == a.Refusal() }

// Refusal returns the assignment that turns this request down.
func (a Address) Refusal() Address {
	zero := netip.IPv6Unspecified()
	if a.Prefix.Addr().Is4() {
		zero = netip.IPv4Unspecified()
	}
	return Address{RequestID: a.RequestID, Prefix: netip.PrefixFrom(zero, zero.BitLen())}
}

// AddressAssign lists every source address that its receiver may use (RFC 9484 §4.7.1).
type AddressAssign struct{ Addresses []Address }

func (AddressAssign) capsuleType() uint64             { return typeAddressAssign }
func (a AddressAssign) appendValue(dst []byte) []byte { return appendAddresses(dst, a.Addresses) }

func parseAddressAssign(c *cursor) Capsule { return AddressAssign{parseAddresses(c)} }

// AddressRequest asks for addresses; an all-zero one means any (RFC 9484 §4.7.2).
type AddressRequest struct{ Addresses []Address }

func (AddressRequest) capsuleType() uint64             { return typeAddressRequest }
func (a AddressRequest) appendValue(dst []byte) []byte { return appendAddresses(dst, a.Addresses) }

func parseAddressRequest(c *cursor) Capsule {
	addresses := parseAddresses(c)
	if len(addresses) == 0 {
		c.fail(errors.New("it asks for no address"))
	}
	used := map[uint64]bool{0: true}
	for _, a := range addresses {
		if used[a.RequestID] {
			c.fail(fmt.Errorf("request ID %d is zero or used twice", a.RequestID))
		}
		used[a.RequestID] = true
	}
	return AddressRequest{addresses}
}

func appendAddresses(dst []byte, addresses []Address) []byte {
	for _, a := range addresses {
		dst = append(appendVarints(dst, a.RequestID), ipVersion(a.Prefix.Addr()))
		dst = append(dst, a.Prefix.Addr().AsSlice()...)
		dst = append(dst, byte(a.Prefix.Bits()))
	}
	return dst
}

func parseAddresses(c *cursor) (addresses []Address) {
	for c.more() {
		id, addr, bits := c.varint(), c.addr(c.uint(1)), int(c.uint(1))
		prefix := netip.PrefixFrom(addr, bits)
		switch {
		case !prefix.IsValid():
			c.fail(fmt.Errorf("prefix length %d is too long for %v", bits, addr))
		case prefix != prefix.Masked():
			c.fail(fmt.Errorf("%v has bits set past its prefix length", prefix))
		case len(addresses) == maxAddresses:
			c.fail(fmt.Errorf("it has more than %d addresses", maxAddresses))
		}
		addresses = append(addresses, Address{RequestID: id, Prefix: prefix})
	}
	return addresses
}

func ipVersion(addr netip.Addr) byte {
	if addr.Is4() {
		return 4
	}
	return 6
}

// addr reads an address as wide as those of the given IP version.
func (c *cursor) addr(version uint64) (addr netip.Addr) {
	switch version {
	case 4:
		addr, _ = netip.AddrFromSlice(c.bytes(4))
	case 6:
		addr, _ = netip.AddrFromSlice(c.bytes(16))
	default:
		c.fail(fmt.Errorf("IP version %d is not 4 or 6", version))
	}
	return addr
}
