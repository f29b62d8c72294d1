package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"time"
)

// tick is how often a download tells its progress.
const tick = 100 * time.Millisecond

// content is what the origin sends: endless, without repeats, and the same each time.
func content() io.Reader { return rand.NewChaCha8([32]byte{}) }

// serveOrigin sends content to each connection. The function that it returns stops it.
func serveOrigin(l net.Listener) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		for {
			c, err := l.Accept()
			if err != nil {
				return
			}
			context.AfterFunc(ctx, func() {
				// Unsent data would keep a kernel socket, and its namespace, for minutes.
				if tcp, ok := c.(interface{ SetLinger(int) error }); ok {
					_ = tcp.SetLinger(0)
				}
				_ = c.Close()
			})
			wg.Go(func() { _, _ = io.Copy(c, content()) }) // until the client leaves
		}
	})
	return func() {
		_ = l.Close()
		cancel()
		wg.Wait()
	}
}

// download reads for the given time, and compares every byte with content.
func download(ctx context.Context, conn net.Conn, limit time.Duration, show func(int64, time.Duration)) (total int64, took time.Duration, err error) {
	got, want, source := make([]byte, 64<<10), make([]byte, 64<<10), content()
	for start := time.Now(); took < limit; took = time.Since(start) {
		if ctx.Err() != nil {
			return total, took, ctx.Err()
		}
		_ = conn.SetReadDeadline(start.Add(min(took.Truncate(tick)+tick, limit)))
		n, err := conn.Read(got)
		_, _ = source.Read(want[:n]) // it never fails
		if !bytes.Equal(got[:n], want[:n]) {
			return total, took, fmt.Errorf("the bytes after the first %d differ from what the origin sent", total)
		}
		total += int64(n)
		if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return total, took, fmt.Errorf("after %d bytes: %w", total, err)
		}
		show(total, time.Since(start))
	}
	if total == 0 {
		return 0, took, fmt.Errorf("nothing arrived in %v", limit)
	}
	return total, took, nil
}

func mbit(bytes int64, took time.Duration) float64 { return float64(bytes) * 8 / 1e6 / took.Seconds() }
