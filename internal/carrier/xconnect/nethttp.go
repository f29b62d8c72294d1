//go:build !go1.27

package xconnect

// Initialising net/http first leaves its own HTTP/2 server as it was, so an
// embedding program's web servers do not start inviting WebSockets over HTTP/2.
// From Go 1.27 the two servers are one, and that cannot be avoided.
import _ "net/http"
