package platform

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
	"time"
)

// commandPatience bounds each helper program and each call to a system service.
const commandPatience = 10 * time.Second

// runCommand runs a program, with no shell, and returns both of its outputs.
func runCommand(input, name string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), commandPatience)
	defer cancel()
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Stdin = strings.NewReader(input)
	cmd.WaitDelay = time.Second // its hooks may leave daemons that hold the output open
	out, err := cmd.CombinedOutput()
	if ignore(err, exec.ErrWaitDelay) != nil {
		return "", fmt.Errorf("%s: %w: %.200q", cmd, err, strings.TrimSpace(string(out)))
	}
	return string(out), nil
}
