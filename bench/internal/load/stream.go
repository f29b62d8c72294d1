package load

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"math"
	"net"
	"net/netip"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/traffic"
)

// A Stream is one connection to the origin's echo, hashed as it leaves and as it returns.
type Stream struct {
	Meter // of what has returned

	conn              net.Conn
	stop              context.CancelFunc
	sent              float64
	outHash, inHash   hash.Hash
	written, returned chan struct{}
}

// NewStream sends up to so many bits a second until Finish.
func NewStream(ctx context.Context, dial nslab.DialFunc, rate float64) (*Stream, error) {
	conn, err := dial(ctx, "tcp", netip.AddrPortFrom(nslab.Origin4, traffic.EchoPort).String())
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { abort(conn) })
	s := &Stream{conn: conn, outHash: sha256.New(), inHash: sha256.New(), written: make(chan struct{}), returned: make(chan struct{})}
	ctx, s.stop = context.WithCancel(ctx)
	go s.write(ctx, rate)
	go s.read()
	return s, nil
}

func (s *Stream) write(ctx context.Context, rate float64) {
	const interval = 20 * time.Millisecond
	defer close(s.written)
	content, buf := traffic.Content(math.MaxInt64), make([]byte, int(rate/8*interval.Seconds()))
	for tick := time.Tick(interval); ctx.Err() == nil; <-tick {
		_, _ = io.ReadFull(content, buf)
		n, err := s.conn.Write(buf)
		s.outHash.Write(buf[:n])
		if s.sent += float64(n); err != nil {
			s.fail(err)
			return
		}
	}
	_ = s.conn.(interface{ CloseWrite() error }).CloseWrite() // a failure shows as a read that never ends
}

func (s *Stream) read() {
	defer close(s.returned)
	for buf := make([]byte, chunk); ; {
		n, err := s.conn.Read(buf)
		s.inHash.Write(buf[:n])
		s.count.Add(uint64(n))
		if err != nil {
			if !errors.Is(err, io.EOF) {
				s.fail(err)
			}
			return
		}
	}
}

// Finish waits for the echo, and returns the bytes sent. If as many have
// returned, their hash is right or there is an error.
func (s *Stream) Finish() (sent float64, err error) {
	const longestBackoff = 2 * time.Minute // TCP's, after an outage
	s.stop()
	_ = s.conn.SetDeadline(time.Now().Add(longestBackoff + patience))
	<-s.written
	<-s.returned
	if s.Count() == s.sent && !bytes.Equal(s.inHash.Sum(nil), s.outHash.Sum(nil)) {
		return s.sent, errors.New("the stream returned with another hash")
	}
	return s.sent, s.Err()
}
