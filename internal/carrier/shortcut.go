package carrier

import (
	"crypto/cipher"
	"encoding/binary"

	"github.com/tunnelctl/tunnelctl/internal/packet"
)

const (
	framePing     = 0x01 // RFC 9000, section 19.2
	frameDatagram = 0x30 // without a length, and so to the packet's end (RFC 9221, section 4)
	// minShortcut is the smallest packet that is likely to be a single datagram.
	minShortcut = 512
)

// shortcut decrypts with quic-go's own cipher, but into a pooled buffer. If the
// packet is one DATAGRAM frame, the payload stays there, and quic-go gets a PING
// in its place, which it acknowledges alike. That spares two allocations and
// two copies, a fifth of a receiver's work.
//
// The payload counts only once quic-go reports the packet as received: it may
// yet refuse it as a replay.
type shortcut struct {
	cipher.AEAD
	taken *taken
}

// taken is the datagram of the last packet that took the shortcut. Only the
// connection's goroutine uses it.
type taken struct {
	packet  int64
	buffer  *packet.Buffer
	payload []byte
}

// Open is called with the packet number as the nonce.
func (s *shortcut) Open(dst, nonce, ciphertext, header []byte) ([]byte, error) {
	if len(ciphertext) < minShortcut || len(ciphertext) > packet.MaxSize {
		return s.AEAD.Open(dst, nonce, ciphertext, header)
	}
	b := packet.NewBuffer()
	frames, err := s.AEAD.Open(b.Raw[:0], nonce, ciphertext, header)
	if err != nil || frames[0] != frameDatagram {
		dst = append(dst, frames...)
		b.Release()
		return dst, err
	}
	*s.taken = taken{int64(binary.BigEndian.Uint64(nonce)), b, frames[1:]}
	return append(dst, framePing), nil
}

// openShortcut puts the shortcut before the current key, which every key update replaces.
func (l *link) openShortcut() {
	if l.controls == nil || l.controls.opener == nil || l.logged {
		return
	}
	if _, done := (*l.controls.opener).(*shortcut); !done {
		*l.controls.opener = &shortcut{*l.controls.opener, &l.taken}
	}
}
