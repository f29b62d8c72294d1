package load

import (
	"context"
	"fmt"
	"net"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

const udpBatch = 64

// Flood sends UDP payloads of one size as fast as one thread can, in the background.
func Flood(ctx context.Context, client, origin *nslab.Host, d netlab.Direction, size int, m *Meter) error {
	near, err := listenUDP(ctx, client, 0)
	if err != nil {
		return err
	}
	far, err := listenUDP(ctx, origin, Target.Port())
	if err != nil {
		return err
	}
	from, to, address := near, far, net.Addr(net.UDPAddrFromAddrPort(Target))
	if d == netlab.Down {
		if address, err = openNAT(near, far); err != nil {
			return err
		}
		from, to = far, near
	}
	go func() {
		for conn, batch := ipv4.NewPacketConn(from), messages(size, address); ; {
			if _, err := conn.WriteBatch(batch, 0); err != nil {
				m.fail(err)
				return
			}
		}
	}()
	go func() {
		for conn, batch := ipv4.NewPacketConn(to), messages(size, nil); ; {
			n, err := conn.ReadBatch(batch, 0)
			if err != nil {
				m.fail(err)
				return
			}
			m.count.Add(uint64(n))
		}
	}()
	return nil
}

func listenUDP(ctx context.Context, h *nslab.Host, port uint16) (*net.UDPConn, error) {
	conn, err := h.ListenUDP(nslab.Port(port))
	if err == nil {
		context.AfterFunc(ctx, func() { conn.Close() })
	}
	return conn, err
}

// openNAT returns the address under which the origin can reach near.
func openNAT(near, far *net.UDPConn) (seen net.Addr, err error) {
	defer func() { _ = far.SetReadDeadline(time.Time{}) }()
	for range 10 {
		if _, err := near.WriteToUDPAddrPort([]byte{0}, Target); err != nil {
			return nil, err
		}
		_ = far.SetReadDeadline(time.Now().Add(time.Second))
		if _, seen, err = far.ReadFrom(make([]byte, 1)); err == nil {
			return seen, nil
		}
	}
	return nil, fmt.Errorf("no UDP packet crosses the tunnel: %w", err)
}

func messages(size int, to net.Addr) []ipv4.Message {
	batch := make([]ipv4.Message, udpBatch)
	for i := range batch {
		batch[i] = ipv4.Message{Buffers: [][]byte{make([]byte, size)}, Addr: to}
	}
	return batch
}
