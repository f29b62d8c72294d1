package traffic

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

var pingID atomic.Uint32

// Ping sends one ICMP echo request, and returns its round trip.
func Ping(h *nslab.Host, to netip.Addr, timeout time.Duration) (time.Duration, error) {
	network, request, reply := "ip4:1", icmp.Type(ipv4.ICMPTypeEcho), icmp.Type(ipv4.ICMPTypeEchoReply)
	if to.Is6() {
		network, request, reply = "ip6:58", ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoReply
	}
	conn, err := nslab.Get(h, func() (*net.IPConn, error) { return net.ListenIP(network, nil) })
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	id := int(uint16(pingID.Add(1)))
	msg, err := (&icmp.Message{Type: request, Body: &icmp.Echo{ID: id, Seq: 1, Data: make([]byte, 56)}}).Marshal(nil)
	if err != nil {
		return 0, err
	}
	start := time.Now()
	_ = conn.SetDeadline(start.Add(timeout))
	if _, err := conn.WriteTo(msg, &net.IPAddr{IP: to.AsSlice()}); err != nil {
		return 0, fmt.Errorf("ping %s: %w", to, err)
	}
	buf := make([]byte, 2048)
	for {
		n, _, err := conn.ReadFrom(buf)
		if err != nil {
			return 0, fmt.Errorf("ping %s: %w", to, err)
		}
		if m, err := icmp.ParseMessage(reply.Protocol(), buf[:n]); err == nil && m.Type == reply && m.Body.(*icmp.Echo).ID == id {
			return time.Since(start), nil
		}
	}
}

// EchoUDP sends one datagram of size bytes to a [Server], and checks the reply.
func EchoUDP(ctx context.Context, dial nslab.DialFunc, server netip.Addr, size int) error {
	conn, err := dial(ctx, "udp", netip.AddrPortFrom(server, EchoPort).String())
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	return echo(conn, Content(int64(size)), make([]byte, size), make([]byte, size))
}

// echo sends the next len(sent) bytes of content, and expects them back.
func echo(conn net.Conn, content io.Reader, sent, got []byte) error {
	if _, err := io.ReadFull(content, sent); err != nil {
		return err
	}
	if _, err := conn.Write(sent); err != nil {
		return err
	}
	if _, err := io.ReadFull(conn, got); err != nil {
		return err
	}
	if !bytes.Equal(sent, got) {
		return errors.New("the echo differs from what was sent")
	}
	return nil
}

// A Stream's chunk fills several packets, yet a stream costs little processor time.
const (
	streamChunk = 16 << 10
	streamPause = 20 * time.Millisecond
)

// A Stream is one TCP connection that keeps sending chunks to a [Server] and
// checking their echo. It shows whether a connection lives through a fault.
type Stream struct {
	conn net.Conn

	mu       sync.Mutex
	progress Progress
}

// Progress is how far a [Stream] has come.
type Progress struct {
	Chunks     int           // echoed correctly
	LongestGap time.Duration // the longest that one took
	Err        error         // why the stream ended
}

// NewStream connects and starts sending.
func NewStream(ctx context.Context, dial nslab.DialFunc, server netip.Addr) (*Stream, error) {
	conn, err := dial(ctx, "tcp", netip.AddrPortFrom(server, EchoPort).String())
	if err != nil {
		return nil, err
	}
	s := &Stream{conn: conn}
	go s.run()
	return s, nil
}

func (s *Stream) run() {
	content, sent, got := rand.NewChaCha8([32]byte{}), make([]byte, streamChunk), make([]byte, streamChunk)
	for err := error(nil); err == nil; time.Sleep(streamPause) {
		start := time.Now()
		err = echo(s.conn, content, sent, got)
		s.mu.Lock()
		if s.progress.Err = err; err == nil {
			s.progress.Chunks++
			s.progress.LongestGap = max(s.progress.LongestGap, time.Since(start))
		}
		s.mu.Unlock()
	}
}

// Progress returns the figures so far.
func (s *Stream) Progress() Progress {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.progress
}

// Close ends the stream.
func (s *Stream) Close() { s.conn.Close() }
