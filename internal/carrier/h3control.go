package carrier

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"github.com/quic-go/quic-go/quicvarint"
)

// Stream types, frame types and settings (RFC 9114, sections 6.2 and 7.2; RFC
// 9204, section 4.2; RFC 9220; RFC 9297, section 2.1.1).
const (
	streamControl      = 0x00
	streamPush         = 0x01
	streamQPACKEncoder = 0x02
	streamQPACKDecoder = 0x03

	frameCancelPush = 0x03
	frameSettings   = 0x04
	frameGoAway     = 0x07
	frameMaxPushID  = 0x0d

	settingExtendedConnect = 0x08
	settingDatagrams       = 0x33
)

// Bounds on what a peer's control stream can make us do.
const (
	maxSettingsBytes = 1024
	maxControlBytes  = 1 << 20
)

// h3Error is a connection error (RFC 9114, section 8).
type h3Error struct {
	code http3.ErrCode
	why  string
}

func (e *h3Error) Error() string { return fmt.Sprintf("%v: %s", e.code, e.why) }

// peerControl reads the peer's unidirectional streams. http3 would do that, but
// would then also take the connection's datagrams.
type peerControl struct {
	peerIsServer bool

	gotSettings                chan struct{}
	datagrams, extendedConnect bool // valid once gotSettings is closed
	goAway                     chan struct{}

	mu   sync.Mutex
	seen [streamQPACKDecoder + 1]bool
}

func newPeerControl(peerIsServer bool) *peerControl {
	return &peerControl{peerIsServer: peerIsServer, gotSettings: make(chan struct{}), goAway: make(chan struct{})}
}

// run returns when the connection has ended.
func (p *peerControl) run(conn *quic.Conn) {
	for {
		str, err := conn.AcceptUniStream(context.Background())
		if err != nil {
			return
		}
		go func() {
			if e, ok := errors.AsType[*h3Error](p.readStream(conn, str)); ok {
				closeConn(conn, e.code, e.why)
			}
		}()
	}
}

func (p *peerControl) readStream(conn *quic.Conn, str *quic.ReceiveStream) error {
	kind, err := quicvarint.Read(quicvarint.NewReader(str))
	switch {
	case err != nil:
		return err
	case kind == streamPush && p.peerIsServer:
		return &h3Error{http3.ErrCodeIDError, "push was not allowed"}
	case kind == streamPush:
		return &h3Error{http3.ErrCodeStreamCreationError, "push stream from a client"}
	case kind > streamQPACKDecoder:
		str.CancelRead(quic.StreamErrorCode(http3.ErrCodeStreamCreationError))
		return nil
	}
	p.mu.Lock()
	again := p.seen[kind]
	p.seen[kind] = true
	p.mu.Unlock()
	if again {
		return &h3Error{http3.ErrCodeStreamCreationError, "second stream of a critical type"}
	}
	limited := &io.LimitedReader{R: str, N: maxControlBytes}
	if kind == streamControl {
		err = p.readControl(bufio.NewReaderSize(limited, 64), conn.ConnectionState().SupportsDatagrams.Remote)
	} else {
		// Without a dynamic table, the QPACK streams say nothing that matters.
		_, err = io.Copy(io.Discard, limited)
	}
	if _, ok := errors.AsType[*h3Error](err); ok {
		return err
	}
	if limited.N == 0 {
		return &h3Error{http3.ErrCodeExcessiveLoad, "too much control data"}
	}
	return &h3Error{http3.ErrCodeClosedCriticalStream, "a critical stream ended"}
}

// readControl returns only with an error (RFC 9114, section 6.2.1).
func (p *peerControl) readControl(r *bufio.Reader, quicDatagrams bool) error {
	lastGoAway, lastMaxPush := uint64(quicvarint.Max+1), uint64(0)
	for first := true; ; first = false {
		kind, err := quicvarint.Read(r)
		if err != nil {
			return err
		}
		length, err := quicvarint.Read(r)
		if err != nil {
			return err
		}
		var id uint64
		switch {
		case first && kind != frameSettings:
			err = &h3Error{http3.ErrCodeMissingSettings, "the first frame is not SETTINGS"}
		case first:
			err = p.readSettings(r, length, quicDatagrams)
		case kind == frameGoAway:
			if id, err = readID(r, length); err == nil {
				err = p.gotGoAway(id, lastGoAway)
				lastGoAway = id
			}
		case kind == frameMaxPushID && !p.peerIsServer:
			if id, err = readID(r, length); err == nil && id < lastMaxPush {
				err = &h3Error{http3.ErrCodeIDError, "MAX_PUSH_ID went down"}
			}
			lastMaxPush = id
		case kind == frameCancelPush:
			err = &h3Error{http3.ErrCodeIDError, "CANCEL_PUSH without a push"}
		case kind <= 0x09 || kind == frameMaxPushID: // request frames, and HTTP/2's
			err = &h3Error{http3.ErrCodeFrameUnexpected, fmt.Sprintf("frame type %#x on the control stream", kind)}
		default:
			_, err = io.CopyN(io.Discard, r, int64(length))
		}
		if err != nil {
			return err
		}
	}
}

func (p *peerControl) gotGoAway(id, last uint64) error {
	if id > last || (p.peerIsServer && id%4 != 0) {
		return &h3Error{http3.ErrCodeIDError, "bad identifier in GOAWAY"}
	}
	if last > quicvarint.Max {
		close(p.goAway)
	}
	return nil
}

func readPayload(r io.Reader, length, limit uint64) ([]byte, error) {
	if length > limit {
		return nil, &h3Error{http3.ErrCodeFrameError, "control frame too long"}
	}
	b := make([]byte, length)
	_, err := io.ReadFull(r, b)
	return b, err
}

func readID(r io.Reader, length uint64) (uint64, error) {
	b, err := readPayload(r, length, 8)
	if err != nil {
		return 0, err
	}
	id, n, err := quicvarint.Parse(b)
	if err != nil || n != len(b) {
		return 0, &h3Error{http3.ErrCodeFrameError, "frame length does not fit its identifier"}
	}
	return id, nil
}

func (p *peerControl) readSettings(r io.Reader, length uint64, quicDatagrams bool) error {
	b, err := readPayload(r, length, maxSettingsBytes)
	if err != nil {
		return err
	}
	settings := map[uint64]uint64{}
	for len(b) > 0 {
		var pair [2]uint64
		for i := range pair {
			var n int
			if pair[i], n, err = quicvarint.Parse(b); err != nil {
				return &h3Error{http3.ErrCodeFrameError, "truncated SETTINGS"}
			}
			b = b[n:]
		}
		id, value := pair[0], pair[1]
		_, again := settings[id]
		fromHTTP2 := id == 0 || (id >= 0x02 && id <= 0x05)
		if again || fromHTTP2 || (value > 1 && (id == settingDatagrams || id == settingExtendedConnect)) {
			return &h3Error{http3.ErrCodeSettingsError, fmt.Sprintf("bad setting %#x", id)}
		}
		settings[id] = value
	}
	p.datagrams, p.extendedConnect = settings[settingDatagrams] == 1, settings[settingExtendedConnect] == 1
	if p.datagrams && !quicDatagrams {
		return &h3Error{http3.ErrCodeSettingsError, "HTTP datagrams without QUIC datagrams"}
	}
	close(p.gotSettings)
	return nil
}
