// Package nslab builds networks of Linux hosts on one machine, for tests,
// benchmarks and the demo. It needs root, and no external command.
//
// Each [Host] has its own network stack and its own /etc, /run, /var/lib and
// /var/log. Its namespaces have no name and its mounts no backing on disk: only
// this process's descriptors keep them, so nothing outlives it, however it ends.
package nslab

import (
	"fmt"
	"slices"
	"sync"
)

// A Lab owns hosts and the links between them. The zero value is an empty lab.
type Lab struct {
	mu      sync.Mutex
	closers []func()
}

// Check returns why this process cannot make a lab, or nil.
func Check() error {
	var l Lab
	defer l.Close()
	h, err := l.Host("probe")
	if err != nil {
		return err
	}
	return h.Do(probeTUN)
}

// Host adds a host that has only its loopback interface, and does not forward.
func (l *Lab) Host(name string) (*Host, error) {
	ns, err := newNamespaces()
	if err != nil {
		return nil, fmt.Errorf("make host %s: %w", name, err)
	}
	h := &Host{Name: name, ns: ns}
	l.onClose(h.close)
	if err := h.setDefaults(); err != nil {
		return nil, err
	}
	return h, nil
}

// Close kills every process in the lab's hosts and stops its links. A host's
// network stack goes once the sockets opened in it are closed too.
func (l *Lab) Close() {
	l.mu.Lock()
	closers := l.closers
	l.closers = nil
	l.mu.Unlock()
	for _, f := range slices.Backward(closers) {
		f()
	}
}

func (l *Lab) onClose(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closers = append(l.closers, f)
}
