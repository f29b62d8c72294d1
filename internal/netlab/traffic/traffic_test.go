package traffic

import (
	"context"
	"net"
	"net/http/httptest"
	"net/netip"
	"testing"
)

// damagedConn flips one bit, far enough into each direction to be in a body.
type damagedConn struct {
	net.Conn
	read, written int
}

const damagedOffset = 5000

func damage(b []byte, offset *int) {
	if i := damagedOffset - *offset; i >= 0 && i < len(b) {
		b[i] ^= 1
	}
	*offset += len(b)
}

func (c *damagedConn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	damage(b[:n], &c.read)
	return n, err
}

func (c *damagedConn) Write(b []byte) (int, error) {
	b = append([]byte(nil), b...)
	damage(b, &c.written)
	return c.Conn.Write(b)
}

func TestTransfersNoticeOneFlippedBit(t *testing.T) {
	server := httptest.NewServer(Handler())
	defer server.Close()
	for _, damaged := range []bool{false, true} {
		dial := func(context.Context, string, string) (net.Conn, error) {
			conn, err := net.Dial("tcp", server.Listener.Addr().String())
			if err == nil && damaged {
				conn = &damagedConn{Conn: conn}
			}
			return conn, err
		}
		addr := netip.IPv6Loopback() // dial ignores it
		if err := Download(t.Context(), dial, addr, 20_000); (err != nil) != damaged {
			t.Errorf("download, damaged %v: %v", damaged, err)
		}
		if err := Upload(t.Context(), dial, addr, 20_000); (err != nil) != damaged {
			t.Errorf("upload, damaged %v: %v", damaged, err)
		}
	}
}
