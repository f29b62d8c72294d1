package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// Peers that are libraries run as copies of this program, so that each end has a
// process of its own, as the others do. The copy's name says which end it is.
const (
	plainProxyRole     = "bench-plain-proxy"
	plainClientRole    = "bench-plain-client"
	netstackProxyRole  = "bench-netstack-proxy"
	netstackClientRole = "bench-netstack-client"
)

// ready is what a role prints once its device or listener exists.
const ready = "ready"

// TakeRole returns only if this process was not started as one end of a tunnel.
func TakeRole() {
	role := map[string]func(args []string) error{
		plainProxyRole: runPlainProxy, plainClientRole: runPlainClient,
		netstackProxyRole: runNetstackProxy, netstackClientRole: runNetstackClient,
	}[os.Args[0]]
	if role != nil {
		fmt.Fprintln(os.Stderr, role(os.Args[1:]))
		os.Exit(1)
	}
}

func (l *Lab) startRole(ctx context.Context, h *nslab.Host, role string, args ...string) (*Process, error) {
	p, err := l.start(h, &exec.Cmd{Path: "/proc/self/exe", Args: append([]string{role}, args...), Env: []string{}})
	if err != nil {
		return nil, err
	}
	return p, l.Await(ctx, role, func() error {
		if !strings.Contains(p.output(), ready+"\n") {
			return errors.New("it is not ready")
		}
		return nil
	})
}
