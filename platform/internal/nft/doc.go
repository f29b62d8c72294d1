// Package nft keeps whole nftables tables in a declared state, and finds the
// chains of other firewalls that would drop forwarded packets.
package nft
