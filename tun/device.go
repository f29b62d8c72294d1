// Package tun gives one batch interface to the places that IP packets come from
// and go to: a kernel TUN device, with or without offloads, or a network stack
// inside the process.
package tun

// Device is a source and sink of IP packets.
type Device interface {
	// Read waits for at least one packet and returns how many it read. Packet i
	// lands at bufs[i][offset:], with its length in sizes[i]; a length of 0
	// stands for a packet that did not fit. The offset must be at least 16.
	// Only one goroutine may read.
	Read(bufs [][]byte, sizes []int, offset int) (int, error)
	// Write delivers whole packets, and neither keeps nor changes them. It is
	// safe for concurrent use.
	Write(packets [][]byte) error
	// BatchSize is the number of buffers that Read wants.
	BatchSize() int
	// Name is the interface's name.
	Name() string
	// Close removes the device. Read then returns os.ErrClosed.
	Close() error
}

// Config describes a kernel device.
type Config struct {
	// Name is the interface's name. If empty, the kernel picks the next free
	// tunnelctlN on Linux or utunN on macOS.
	Name string
	// NoOffload selects the plain driver, which moves one packet per system call.
	NoOffload bool
	// Warn, if not nil, is told once when the device gives up an offload.
	Warn func(string)
}

// Open makes a kernel device, which is down and has no address. Without the
// privilege to do so, the error matches os.ErrPermission.
func Open(cfg Config) (Device, error) {
	if cfg.NoOffload {
		return openPlain(cfg.Name)
	}
	if cfg.Warn == nil {
		cfg.Warn = func(string) {}
	}
	return openBatched(cfg)
}
