package demo

import (
	"context"
	"io"
	"net"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"go.uber.org/goleak"

	"github.com/tunnelctl/tunnelctl/internal/netlab/labtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestRunDownloadsWithoutAndWithTheExtensions(t *testing.T) {
	for devices, says := range map[Devices]string{Kernel: "real TUN devices and", GVisor: "gVisor"} {
		t.Run(string(devices), func(t *testing.T) {
			t.Parallel()
			if devices == Kernel {
				labtest.Require(t)
			}
			var out strings.Builder
			r, err := Run(t.Context(), Options{Userspace: devices == GVisor, Out: &out, downloadTime: time.Second})
			if err != nil {
				t.Fatal(err)
			}
			if r.Devices != devices || !strings.Contains(out.String(), says) || strings.Count(out.String(), "########################]") != 2 {
				t.Errorf("ran on %s, and printed:\n%s", r.Devices, &out)
			}
			for line := range strings.SplitSeq(out.String(), "\n") {
				if utf8.RuneCountInString(line) > 80 {
					t.Errorf("too wide for a terminal: %q", line)
				}
			}
			if len(r.Off.Extensions) != 0 || r.Off.RetxLimit != 0 || r.Off.Repaired != 0 {
				t.Errorf("with the extensions off: %+v", r.Off)
			}
			if r.On.RetxLimit == 0 || r.On.RTT1 == nil || *r.On.RTT1 < 10 || r.On.RTT2 == nil || r.On.MTU < 1280 {
				t.Errorf("with the extensions on: %v", r)
			}
		})
	}
}

// interrupter cancels a run once its first download shows progress.
type interrupter context.CancelFunc

func (cancel interrupter) Write(b []byte) (int, error) {
	if b[0] == '\r' {
		cancel()
	}
	return len(b), nil
}

func TestInterruptedRunStopsEverything(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := Run(ctx, Options{Userspace: true, Out: interrupter(cancel), Screen: true})
	if err == nil || !strings.Contains(err.Error(), "interrupted") {
		t.Errorf("got %v", err) // TestMain finds what still runs
	}
}

func TestDownloadRefusesWhatTheOriginDidNotSend(t *testing.T) {
	for want, c := range map[string]struct {
		sent  io.Reader
		limit time.Duration
	}{
		"after the first 1000 differ": {io.MultiReader(io.LimitReader(content(), 1000), content()), time.Minute},
		"after 1000 bytes: EOF":       {io.LimitReader(content(), 1000), time.Minute},
		"nothing arrived":             {nil, time.Millisecond},
	} {
		near, far := net.Pipe()
		if c.sent != nil {
			go func() { _, _ = io.Copy(far, c.sent); far.Close() }()
		}
		_, _, err := download(t.Context(), near, c.limit, func(int64, time.Duration) {})
		near.Close()
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
