package load

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

const (
	pingID     = 0xbe0c
	pingData   = 56
	echoHeader = 8
)

// An Echo is one ping.
type Echo struct {
	Sent time.Time
	RTT  time.Duration // zero while there is no reply
}

// A Pinger sends ICMP echo requests to the origin at a steady rate, answered or not.
type Pinger struct {
	conn *net.IPConn

	mu     sync.Mutex
	echoes []Echo
}

// Ping starts a Pinger.
func Ping(ctx context.Context, h *nslab.Host, interval time.Duration) (*Pinger, error) {
	conn, err := nslab.Get(h, func() (*net.IPConn, error) { return net.ListenIP("ip4:1", nil) })
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { conn.Close() })
	// The kernel times the replies, as for ping(8): waking this process takes
	// about as long as a whole round trip on a clean link.
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	rawErr := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TIMESTAMP, 1) })
	if err := errors.Join(rawErr, os.NewSyscallError("setsockopt", err)); err != nil {
		return nil, err
	}
	p := &Pinger{conn: conn}
	go p.send(ctx, interval)
	go p.receive()
	return p, nil
}

func (p *Pinger) send(ctx context.Context, interval time.Duration) {
	to, data := &net.IPAddr{IP: nslab.Origin4.AsSlice()}, make([]byte, pingData)
	for index, tick := 0, time.Tick(interval); ctx.Err() == nil; index++ {
		binary.BigEndian.PutUint64(data, uint64(index))
		request, _ := (&icmp.Message{Type: ipv4.ICMPTypeEcho, Body: &icmp.Echo{ID: pingID, Seq: index, Data: data}}).Marshal(nil)
		p.mu.Lock()
		p.echoes = append(p.echoes, Echo{Sent: time.Now()})
		p.mu.Unlock()
		_, _ = p.conn.WriteTo(request, to) // one that cannot leave is a lost one
		<-tick
	}
}

func (p *Pinger) receive() {
	buf, oob := make([]byte, packet.MaxSize), make([]byte, 64)
	for {
		n, oobLen, _, _, err := p.conn.ReadMsgIP(buf, oob)
		if err != nil {
			return
		}
		var info packet.Info
		var arrived unix.Timeval
		_, stamp, _, err := unix.ParseOneSocketControlMessage(oob[:oobLen])
		if err != nil || packet.Parse(buf[:n], &info) != nil || n != info.Offset+echoHeader+pingData {
			continue
		}
		_, err = binary.Decode(stamp, binary.NativeEndian, &arrived)
		if id, _, reply, ok := packet.Echo(buf[:n], &info); err != nil || !ok || !reply || id != pingID {
			continue
		}
		p.mu.Lock()
		if i := binary.BigEndian.Uint64(buf[info.Offset+echoHeader:]); i < uint64(len(p.echoes)) && p.echoes[i].RTT == 0 {
			p.echoes[i].RTT = time.Unix(arrived.Unix()).Sub(p.echoes[i].Sent)
		}
		p.mu.Unlock()
	}
}

// Echoes returns the pings sent in a span of time.
func (p *Pinger) Echoes(from, to time.Time) []Echo {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(p.echoes), func(e Echo) bool { return e.Sent.Before(from) || e.Sent.After(to) })
}
