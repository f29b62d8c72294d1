package nslab

import (
	"errors"
	"fmt"
	"os/exec"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
)

// macOS has no namespaces. No Host can be made there, so the rest is never reached.
var errNoNamespaces = fmt.Errorf("network namespaces need Linux: %w", errors.ErrUnsupported)

const noDAD = 0

type (
	namespaces  struct{}
	initProcess struct{}
)

func newNamespaces() (*namespaces, error) { return nil, errNoNamespaces }
func (*namespaces) enter() error          { return errNoNamespaces }
func (*namespaces) close()                {}
func onOwnThread(func() error) error      { return errNoNamespaces }

func startInit() (*initProcess, error)     { return nil, errNoNamespaces }
func (*initProcess) spawn(*exec.Cmd) error { return errNoNamespaces }
func (*initProcess) members() []int        { return nil }
func (*initProcess) stop()                 {}

func setCongestion(int, Congestion) error { return errors.ErrUnsupported }
func growBuffers(int)                     {}

func probeTUN() error        { return errNoNamespaces }
func addVeth(_, _ End) error { return errNoNamespaces }

func (*Lab) addEmulated(_, _ End, _ netlab.Config) (*netlab.Link, error) {
	return nil, errNoNamespaces
}
