// Package product builds the tunnelctl binary and reads what it prints, for
// tests and benchmarks that treat it as a user would.
package product

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// prebuiltVariable is the environment variable that names a binary to use in place of a new build.
const prebuiltVariable = "TUNNELCTL_BINARY"

// A Binary is the path of a tunnelctl executable.
type Binary string

// Build puts the binary in dir. It must be called from inside the module.
func Build(dir string) (Binary, error) {
	path := filepath.Join(dir, "tunnelctl")
	if prebuilt := os.Getenv(prebuiltVariable); prebuilt != "" {
		// A copy, because other users and lab hosts may not see the original.
		data, err := os.ReadFile(prebuilt)
		if err != nil {
			return "", fmt.Errorf("$%s: %w", prebuiltVariable, err)
		}
		return Binary(path), os.WriteFile(path, data, 0o755)
	}
	cmd := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-w", "-o", path, "github.com/tunnelctl/tunnelctl/cmd/tunnelctl")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build tunnelctl: %w\n%s", err, out)
	}
	return Binary(path), nil
}

// Command prepares a run that inherits none of the caller's settings.
func (b Binary) Command(args ...string) *exec.Cmd {
	cmd := exec.Command(string(b), args...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH")}
	return cmd
}

// Invite is the output of "invite add --json".
type Invite struct {
	Invite string `json:"invite"`
	URL    string `json:"url"`
	Token  string `json:"token"`
}

// Path is what "status --json" and "peers --json" share. The names are spelled
// out here, not imported, so that renaming one breaks a test.
type Path struct {
	Transport  string         `json:"transport"`
	Addresses  []netip.Prefix `json:"addresses"`
	Remote     string         `json:"remote"`
	Extensions []string       `json:"extensions"`

	RTT1      *float64 `json:"rtt1_ms"`
	RTT2      *float64 `json:"rtt2_ms"`
	OWDUp     *float64 `json:"owd_up_ms"`
	OWDDown   *float64 `json:"owd_down_ms"`
	QueueUp   *float64 `json:"queue_up_ms"`
	QueueDown *float64 `json:"queue_down_ms"`
	Loss      *float64 `json:"loss"`

	RetxLimit     int    `json:"retx_limit"`
	PeerRetxLimit int    `json:"peer_retx_limit"`
	Retransmitted uint64 `json:"retransmitted"`
	Repaired      uint64 `json:"repaired"`

	MTU        int      `json:"mtu"`
	PMTUState  string   `json:"pmtu_state"`
	Controller string   `json:"controller"`
	PacingMbit *float64 `json:"pacing_mbit"`

	TxBytes  uint64            `json:"tx_bytes"`
	RxBytes  uint64            `json:"rx_bytes"`
	Drops    map[string]uint64 `json:"drops"`
	Warnings []string          `json:"warnings"`
}

// Status is the output of "status --json".
type Status struct {
	Path
	State      string          `json:"state"`
	Error      string          `json:"error"`
	Endpoint   string          `json:"endpoint"`
	Reconnects int             `json:"reconnects"`
	Migrations int             `json:"migrations"`
	Interface  string          `json:"interface"`
	Routes     []netip.Prefix  `json:"routes"`
	Advertised []netip.Prefix  `json:"advertised"`
	DNS        []netip.Addr    `json:"dns"`
	KillSwitch bool            `json:"kill_switch"`
	SOCKS5     string          `json:"socks5"`
	HTTPProxy  string          `json:"http_proxy"`
	Proxy      json.RawMessage `json:"proxy"`
}

// Peer is one element of the output of "peers --json".
type Peer struct {
	Path
	Name string `json:"name"`
}

// JSON runs a command in a host and decodes what it prints.
func JSON[T any](h *nslab.Host, cmd *exec.Cmd) (T, error) {
	var v T
	out, err := h.Output(cmd)
	// A verb may report a state and also signal it by its exit code.
	if decodeErr := json.Unmarshal([]byte(out), &v); decodeErr == nil {
		return v, nil
	} else if err == nil {
		err = fmt.Errorf("%s printed %q: %w", cmd, out, decodeErr)
	}
	return v, err
}
