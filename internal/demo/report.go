package demo

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
)

// Result is what a run measured.
type Result struct {
	Devices Devices  `json:"devices"`
	Off     Download `json:"off"`
	On      Download `json:"on"`
}

// Download is one download, with the client's status at its end. A figure that
// was not measured is nil.
type Download struct {
	Mbit          float64  `json:"mbit"`
	VerifiedBytes int64    `json:"verified_bytes"`
	Extensions    []string `json:"extensions"`
	RTT1          *float64 `json:"rtt1_ms"`
	RTT2          *float64 `json:"rtt2_ms"`
	RetxLimit     int      `json:"retx_limit"`
	Repaired      uint64   `json:"repaired"`
	MTU           int      `json:"mtu"`
}

func introduction(devices string) string {
	return fmt.Sprintf(`The real client and proxy, on an emulated bad link:

  client ====== last mile ====== proxy ------ backbone ------ origin
     %.0f Mbit/s, %v round trip                %v round trip
     %.0f%% loss each way

%s

`, lastMile.Rate/netlab.Mbit, 2*lastMile.Delay, 2*backbone.Delay, 100*lastMile.Loss, devices)
}

// String returns the table of results.
func (r Result) String() string {
	var b strings.Builder
	row := func(name string, cell func(Download) string) {
		fmt.Fprintf(&b, "%-26s %15s %15s\n", name, cell(r.Off), cell(r.On))
	}
	fmt.Fprintf(&b, "\n%-26s %15s %15s\n", "", "extensions off", "extensions on")
	row("Download rate", func(d Download) string { return fmt.Sprintf("%.1f Mbit/s", d.Mbit) })
	row("Verified, byte for byte", func(d Download) string { return megabytes(d.VerifiedBytes) })
	row("RTT1, to the proxy", func(d Download) string { return milliseconds(d.RTT1) })
	row("RTT2, beyond the proxy", func(d Download) string { return milliseconds(d.RTT2) })
	row("Retransmission limit", func(d Download) string { return fmt.Sprint(d.RetxLimit) })
	row("Packets repaired", func(d Download) string { return fmt.Sprint(d.Repaired) })
	row("MTU", func(d Download) string { return fmt.Sprint(d.MTU) })
	fmt.Fprintf(&b, "\nWith the extensions on, the download ran at %.1f times the rate.\n", r.On.Mbit/r.Off.Mbit)
	return b.String()
}

func megabytes(n int64) string { return fmt.Sprintf("%.1f MB", float64(n)/1e6) }

func milliseconds(ms *float64) string {
	if ms == nil {
		return "-"
	}
	return fmt.Sprintf("%.1f ms", *ms)
}

// progress shows a download: as a bar on a screen, and otherwise as a line now and then.
type progress struct {
	out    io.Writer
	screen bool
	label  string
	total  time.Duration
	step   int // the last one shown
}

func (p *progress) show(bytes int64, elapsed time.Duration) {
	const width = 24
	steps, format := 4, "%s\n"
	if p.screen {
		steps, format = int(p.total/tick), "\r%s"
	}
	step := min(int(elapsed*time.Duration(steps)/p.total), steps)
	if step == p.step {
		return
	}
	p.step = step
	bar := strings.Repeat("#", width*step/steps)
	fmt.Fprintf(p.out, format, fmt.Sprintf("%-14s [%-*s] %8s %6.1f Mbit/s", p.label, width, bar, megabytes(bytes), mbit(bytes, elapsed)))
}

func (p *progress) end() {
	if p.screen {
		fmt.Fprintln(p.out)
	}
}
