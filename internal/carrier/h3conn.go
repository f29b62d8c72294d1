package carrier

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"github.com/quic-go/quic-go/qlogwriter"

	"github.com/tunnelctl/tunnelctl/internal/wire"
)

const (
	// maxRequests bounds the open requests of one connection.
	maxRequests = 8
	// streamWindow bounds what a peer can make us buffer on streams.
	streamWindow = 1 << 20
	// idleTimeout outlasts two lost keep-alives.
	idleTimeout = 70 * time.Second
	// keepAlive holds NAT bindings open, if the tunnel's own PINGs do not.
	keepAlive = 22 * time.Second
)

// h3Conn is what both ends keep for one HTTP/3 connection.
type h3Conn struct {
	quic *quic.Conn
	link *link
	peer *peerControl
	// dialled is the server's address, which never changes. A client cannot ask
	// quic-go for it: that races with a migration.
	dialled netip.AddrPort
}

func newH3Conn(conn *quic.Conn, l *link) h3Conn {
	l.conn.Store(conn)
	c := h3Conn{quic: conn, link: l, peer: newPeerControl(!l.server)}
	if !l.server {
		c.dialled = addrPort(conn.RemoteAddr())
	}
	go c.peer.run(conn)
	return c
}

func quicConfig(qlogDir string, warn func(string), linkOf func(context.Context) *link) *quic.Config {
	return &quic.Config{
		EnableDatagrams:                true,
		InitialPacketSize:              minPacketSize,
		MaxIdleTimeout:                 idleTimeout,
		MaxIncomingStreams:             -1,
		MaxIncomingUniStreams:          8,
		InitialStreamReceiveWindow:     64 << 10,
		InitialConnectionReceiveWindow: 96 << 10,
		MaxStreamReceiveWindow:         streamWindow,
		MaxConnectionReceiveWindow:     streamWindow * 3 / 2,
		Tracer: func(ctx context.Context, isClient bool, id quic.ConnectionID) qlogwriter.Trace {
			t := &tracer{link: linkOf(ctx)}
			if qlogDir != "" {
				var err error
				if t.file, err = openQlog(qlogDir, isClient, id); err != nil && warn != nil {
					warn("no qlog is written: " + err.Error())
				}
			}
			return t
		},
	}
}

func openQlog(dir string, isClient bool, id quic.ConnectionID) (qlogwriter.Trace, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	side := "server"
	if isClient {
		side = "client"
	}
	name := filepath.Join(dir, fmt.Sprintf("%s_%s.sqlog", id, side))
	f, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	trace := qlogwriter.NewConnectionFileSeq(f, isClient, id)
	go trace.Run()
	return trace, nil
}

// waitSettings must come before any datagram or Extended CONNECT (RFC 9297,
// section 2.1.1; RFC 9220, section 3).
func (c h3Conn) waitSettings(ctx context.Context) error {
	select {
	case <-c.peer.gotSettings:
		return nil
	case <-c.quic.Context().Done():
		return context.Cause(c.quic.Context())
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (h3Conn) Transport() Transport { return H3 }

func (c h3Conn) RemoteAddr() netip.AddrPort {
	if c.dialled.IsValid() {
		return c.dialled
	}
	return addrPort(c.quic.RemoteAddr())
}

func (c h3Conn) Info() wire.TransportInfo {
	stats := c.quic.ConnectionStats()
	l := c.link
	l.mu.Lock()
	defer l.mu.Unlock()
	mss := l.quicPacketSize
	if l.size > 0 {
		mss = l.size + l.overhead
	}
	info := wire.TransportInfo{
		ALPN: http3.NextProtoH3, CCAlgo: "reno", Cwnd: int64(l.window / mss), MSS: int64(mss),
		RcvSpace: maxInbox * int64(mss), DstPort: c.RemoteAddr().Port(), RTT: stats.SmoothedRTT, RTTVar: stats.MeanDeviation,
	}
	if l.wasLifted {
		info.CCAlgo, info.SendRate = "delay", l.pace/1000
		info.Cwnd = max(1, int64(l.pace/8*stats.SmoothedRTT.Seconds())/int64(mss))
	}
	return info
}

// requestStream is what http3's client and server streams have in common.
type requestStream interface {
	io.ReadWriteCloser
	StreamID() quic.StreamID
	CancelRead(quic.StreamErrorCode)
	CancelWrite(quic.StreamErrorCode)
}

func cancelStream(str requestStream, code http3.ErrCode) {
	str.CancelRead(quic.StreamErrorCode(code))
	str.CancelWrite(quic.StreamErrorCode(code))
}

type h3Stream struct {
	h3Conn
	str       requestStream
	datagrams *Datagrams
	closed    func()

	writing sync.Mutex // http3 does not let Close overlap a Write
	once    sync.Once
}

func (c h3Conn) newStream(str requestStream, closed func()) *h3Stream {
	return &h3Stream{h3Conn: c, str: str, datagrams: c.link.accept(str.StreamID()), closed: closed}
}

func (s *h3Stream) Read(b []byte) (int, error) { return s.str.Read(b) }

func (s *h3Stream) Write(b []byte) (int, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.str.Write(b)
}

func (s *h3Stream) Datagrams() *Datagrams {
	if !s.peer.datagrams {
		return nil
	}
	return s.datagrams
}

func (s *h3Stream) Close(why Reason) {
	s.once.Do(func() {
		s.datagrams.close()
		switch {
		case why == Malformed:
			cancelStream(s.str, http3.ErrCodeMessageError)
		case why == Overloaded:
			cancelStream(s.str, http3.ErrCodeExcessiveLoad)
		case s.writing.TryLock():
			s.str.CancelRead(quic.StreamErrorCode(http3.ErrCodeNoError))
			_ = s.str.Close()
			s.writing.Unlock()
		default: // in the middle of a capsule, a clean end would be a malformed one
			cancelStream(s.str, http3.ErrCodeNoError)
		}
		s.closed()
	})
}
