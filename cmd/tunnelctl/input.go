package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/term"
)

// input is standard input that asks a person for what it wants, and that Ctrl-C
// can interrupt although the signal is caught.
type input struct {
	ctx    context.Context
	from   io.Reader
	prompt io.Writer
	asked  bool
}

func (in *input) Read(p []byte) (int, error) {
	if f, ok := in.from.(*os.File); ok && !in.asked && term.IsTerminal(int(f.Fd())) {
		fmt.Fprintln(in.prompt, "Paste the invite or profile, then press Enter and Ctrl-D.")
	}
	in.asked = true
	var (
		n    int
		err  error
		own  = bytes.Clone(p) // the read may outlive this call
		done = make(chan struct{})
	)
	go func() {
		n, err = in.from.Read(own)
		close(done)
	}()
	select {
	case <-done:
		return copy(p, own[:n]), err
	case <-in.ctx.Done():
		return 0, errors.New("interrupted")
	}
}
