// Tunnelctl is a VPN client and proxy over CONNECT-IP (RFC 9484).
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/tunnelctl/tunnelctl/internal/config"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	// quic-go would write past the log about buffers that only root can enlarge.
	_ = os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	// Later signals stay caught too: an impatient second Ctrl-C must not cut the clean-up short.
	ctx, stop := signal.NotifyContext(context.Background(), signals...)
	stopProfile := profileCPU()
	code := run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
	stopProfile()
	stop()
	os.Exit(code)
}

// run executes one command line and returns its exit code.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	a := new(app)
	root := rootCommand(a)
	root.SetIn(&input{ctx: ctx, from: stdin, prompt: stderr})
	root.SetOut(stdout)
	root.SetErr(stderr)
	addBuiltIns(root)
	finish(root)
	root.SetArgs(joinSwitches(root, args))
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	code, message := exitFailure, strings.ReplaceAll(strings.TrimSpace(err.Error()), "\n", "; ")
	if a.log == nil { // the command line was refused before the verb began
		code, message = exitUsage, fmt.Sprintf("%s; see `%s --help`", message, cmd.CommandPath())
	} else if _, ok := errors.AsType[*config.Error](err); ok {
		code = exitUsage
	}
	fmt.Fprintln(stderr, "tunnelctl:", config.Printable(message))
	return code
}
