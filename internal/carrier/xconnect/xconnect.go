// Package xconnect turns on Extended CONNECT (RFC 8441) in the HTTP/2 server
// of golang.org/x/net. That has no setting for it: it looks for
// http2xconnect=1 in GODEBUG once, while it initialises.
//
// Go initialises packages in the order of their import paths, as far as their
// imports allow. This one sorts before golang.org/x/net/http2 and imports
// nothing that it does not, so it runs first. Importing anything more here
// could break that, and the carrier's HTTP/2 tests would fail.
package xconnect

import "os"

const variable = "GODEBUG"

var original, wasSet = os.LookupEnv(variable)

func init() {
	value := "http2xconnect=1"
	if original != "" {
		value = original + "," + value
	}
	_ = os.Setenv(variable, value) // fails only for an invalid name
}

// Restore puts the environment back, so that child processes inherit no
// change. Call it while initialising a package that imports the HTTP/2 server.
func Restore() {
	if wasSet {
		_ = os.Setenv(variable, original)
	} else {
		_ = os.Unsetenv(variable)
	}
}
