package platform

import (
	"errors"
	"os"
	"sync"
	"syscall"
)

// readNotices calls notify for each message on a non-blocking descriptor that
// matters, and when messages were lost. stop closes the descriptor, and waits.
func readNotices(fd int, matters func(message []byte) bool, notify func()) (stop func()) {
	file := os.NewFile(uintptr(fd), "notices")
	var reading sync.WaitGroup
	reading.Go(func() {
		buf := make([]byte, 8192) // a longer message is cut, which does no harm
		for {
			n, err := file.Read(buf)
			if err != nil && !errors.Is(err, syscall.ENOBUFS) {
				return
			}
			if err != nil || matters(buf[:n]) {
				notify()
			}
		}
	})
	return func() {
		_ = file.Close()
		reading.Wait()
	}
}
