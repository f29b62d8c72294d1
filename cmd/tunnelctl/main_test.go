package main

import (
	"context"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// isolate gives the test a state directory and a socket on which nothing listens.
func isolate(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv("TUNNELCTL_STATE_DIR", "state")
	t.Setenv("TUNNELCTL_SOCKET", filepath.Join("run", "client.sock"))
}

func runLine(t *testing.T, line string) (code int, stdout, stderr string) {
	var out, errs strings.Builder
	code = run(t.Context(), strings.Fields(line), strings.NewReader(""), &out, &errs)
	return code, out.String(), errs.String()
}

func TestExitCodesAndMessages(t *testing.T) {
	isolate(t)
	for _, test := range []struct {
		line string
		code int
		want string
	}{
		{"stauts", exitUsage, `the nearest is "status"`},
		{"connect", exitUsage, `the nearest is "up"`},
		{"stop", exitUsage, `the nearest is "down"`},
		{"help stauts", exitUsage, `the nearest is "status"`},
		{"help invite lsit", exitUsage, `the nearest is "list"`},
		{"help invite add", 0, "--expires"},
		{"help", 0, "On a server:"},
		{"completion bsah", exitUsage, `unknown command "bsah"`},
		{"--version", 0, versionLine()},
		{"version now", exitUsage, "takes no arguments"},
		{"serve -listen :443", exitUsage, "as --listen"},
		{"invite add guest --endpoint vpn.example.net", 0, "tunnelctl1-"},
		{"invite revoke guest", 0, "Revoked guest"},
		{"up --kil-switch", exitUsage, "the nearest is --kill-switch"},
		{"up --retx sometimes", exitUsage, "not auto, off or a number"},
		{"up a b", exitUsage, "up takes TARGET"},
		{"up", exitUsage, "no tunnel has been up yet"},
		{"up --foreground work", exitUsage, "no saved profile \"work\"; see `tunnelctl profile list`"},
		{"profile remove work", exitUsage, "see `tunnelctl profile list`"},
		{"set", exitUsage, "nothing to change"},
		{"set --transport h2", exitUsage, "give it to `tunnelctl up`"},
		{"set --pacing off", exitFailure, "no tunnel is up"},
		{"daemon --operator no-such-user", exitUsage, "not a local user"},
		{"profile add work", exitUsage, "profile add needs NAME and TARGET"},
		{"down", 0, "No tunnel was running"},
		{"status", 0, "down"},
		{"profile add work vpn.example.net:443 --pacing off --allow-lan", 0, "Saved"},
		{"profile show work", 0, "pacing = false"},
		{"profile list", 0, "work  vpn.example.net:443"},
		{"__complete up w", 0, "work"},
		{"completion bash", 0, "__start_tunnelctl"},
	} {
		code, got, stderr := runLine(t, test.line)
		if test.code != 0 {
			if got != "" || strings.Count(stderr, "\n") != 1 {
				t.Errorf("%s: an error must be one line on standard error, not %q and %q", test.line, got, stderr)
			}
			got = stderr
		}
		if code != test.code || !strings.Contains(got, test.want) {
			t.Errorf("%s: exit %d with %q, want %d with %q", test.line, code, got, test.code, test.want)
		}
	}
}

func TestStatusHasThePromisedFieldsEvenWhenDown(t *testing.T) {
	isolate(t)
	_, stdout, _ := runLine(t, "status --json")
	var fields map[string]json.RawMessage
	if err := json.Unmarshal([]byte(stdout), &fields); err != nil {
		t.Fatal(err)
	}
	for want, names := range map[string]string{
		`"down"`: "state",
		`""`:     "transport interface pmtu_state controller",
		"[]":     "addresses routes exclude advertised dns dns_domains dns_search pref64 extensions warnings",
		"false":  "allow_lan kill_switch",
		"null":   "rtt1_ms rtt2_ms owd_up_ms owd_down_ms loss pacing_mbit proxy",
		"0":      "retx_limit peer_retx_limit retransmitted mtu tx_bytes rx_bytes",
		"{}":     "drops",
	} {
		for name := range strings.FieldsSeq(names) {
			if got := string(fields[name]); got != want {
				t.Errorf("%s is %s, want %s", name, got, want)
			}
		}
	}
}

func TestAnInviteMakesItsFilePrivate(t *testing.T) {
	isolate(t)
	for name, mode := range map[string]os.FileMode{"world": 0o644, "group": 0o660, "owner": 0o600} {
		file, err := os.Create(name)
		if err != nil || file.Chmod(mode) != nil {
			t.Fatalf("cannot make a file of mode %v: %v", mode, err)
		}
		defer file.Close()
		code := run(t.Context(), []string{"invite", "add", name, "--endpoint", "vpn.example.net"}, strings.NewReader(""), file, io.Discard)
		info, err := file.Stat()
		if err != nil {
			t.Fatal(err)
		}
		if code != 0 || info.Size() == 0 || info.Mode() != 0o600 {
			t.Errorf("from %v: exit %d, with %d bytes of mode %v", mode, code, info.Size(), info.Mode())
		}
	}
}

func TestASignalEndsTheWaitForStandardInput(t *testing.T) {
	isolate(t)
	stdin, writer := io.Pipe()
	defer writer.Close()
	ctx, interrupt := context.WithCancel(t.Context())
	interrupt()
	var stderr strings.Builder
	if code := run(ctx, []string{"up", "-"}, stdin, io.Discard, &stderr); code == 0 || !strings.Contains(stderr.String(), "interrupted") {
		t.Errorf("exit %d with %q", code, &stderr)
	}
}
