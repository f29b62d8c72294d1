package userspace

import (
	"errors"
	"io"
	"net"
	"sync"
	"syscall"
	"time"
)

const (
	// A connection that waits holds a small buffer, and a busy one a large one.
	smallBuffer = 2 << 10
	largeBuffer = 64 << 10
	// lingerTime is how long one side may go on sending after the other has gone.
	lingerTime = 30 * time.Second
)

var largeBuffers = sync.Pool{New: func() any { return new([largeBuffer]byte) }}

// relay copies both ways until both have ended. It passes on a close of one
// direction as that, and a failure as a reset, so that no transfer that was cut
// short looks whole.
func relay(a, b net.Conn) {
	oneWay := func(to, from net.Conn) {
		err := pour(to, from)
		if errors.Is(err, syscall.EPIPE) {
			// to closed in good order, but from may still be reading what it sent,
			// and would lose the rest to a reset.
			_ = from.SetReadDeadline(time.Now().Add(lingerTime))
			err = pour(io.Discard, from)
		}
		if err != nil {
			reset(to)
			reset(from)
		} else if half, ok := to.(interface{ CloseWrite() error }); ok {
			_ = half.CloseWrite() // the other direction sees any failure
		}
	}
	var wg sync.WaitGroup
	wg.Go(func() { oneWay(a, b) })
	oneWay(b, a)
	wg.Wait()
}

func pour(to io.Writer, from io.Reader) error {
	small := make([]byte, smallBuffer)
	var large *[largeBuffer]byte
	for buf := small; ; {
		n, err := from.Read(buf)
		if n > 0 {
			if _, err := to.Write(buf[:n]); err != nil {
				return err
			}
		}
		switch {
		case err == io.EOF:
			return nil
		case err != nil:
			return err
		case n == smallBuffer && large == nil:
			large = largeBuffers.Get().(*[largeBuffer]byte)
			buf = large[:]
		case n < smallBuffer/2 && large != nil:
			largeBuffers.Put(large)
			large, buf = nil, small
		}
	}
}

// reset closes c so that its peer gets an error.
func reset(c net.Conn) {
	if tcp, ok := c.(interface{ SetLinger(int) error }); ok {
		_ = tcp.SetLinger(0)
	}
	_ = c.Close()
}

func isTimeout(err error) bool {
	e, ok := errors.AsType[net.Error](err)
	return ok && e.Timeout()
}
