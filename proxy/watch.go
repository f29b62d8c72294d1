package proxy

import "os"

// A watch tells when a file has been replaced or rewritten. It polls, since
// that also works through symbolic links, bind mounts and network file systems.
type watch struct {
	path string
	seen os.FileInfo // nil if there was no file
	held *os.File    // keeps its inode number from going to the next version
}

// changed reports whether the file differs from what the last call saw.
func (w *watch) changed() bool {
	now, _ := os.Stat(w.path)
	if now == nil && w.seen == nil || now != nil && w.seen != nil && sameVersion(now, w.seen) {
		return false
	}
	w.close()
	w.seen = now
	if now != nil && now.Mode().IsRegular() {
		w.held, _ = os.Open(w.path) // whoever reads it next reports the error
	}
	return true
}

func sameVersion(a, b os.FileInfo) bool {
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

func (w *watch) close() {
	if w.held != nil {
		w.held.Close()
		w.held = nil
	}
}
