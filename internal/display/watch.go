package display

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"strings"
	"time"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/daemon"
)

const (
	interval   = time.Second
	maxSamples = 60

	enterScreen = "\x1b[?1049h\x1b[?25l" // the alternate screen, without a cursor
	leaveScreen = "\x1b[?25h\x1b[?1049l"
	home        = "\x1b[H"
	clearLine   = "\x1b[K"
	clearBelow  = "\x1b[J"
)

// Poll calls show with a new status every second, until ctx ends or either function fails.
func Poll(ctx context.Context, fetch func(context.Context) (daemon.Status, error), show func(daemon.Status) error) error {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for first := true; ; first = false {
		s, err := fetch(ctx)
		switch {
		case ctx.Err() != nil:
			return nil
		case err != nil && first:
			return err
		case err != nil: // a daemon that restarts is worth watching
			s = daemon.DownStatus()
			s.Error = err.Error()
		}
		if err := show(s); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}

// Watch shows the status with graphs until ctx ends: in place on a terminal, and otherwise one after another.
func Watch(ctx context.Context, w io.Writer, fetch func(context.Context) (daemon.Status, error)) error {
	if StyleOf(w).Screen {
		fmt.Fprint(w, enterScreen)
		defer fmt.Fprint(w, leaveScreen)
	}
	var h history
	return Poll(ctx, fetch, func(s daemon.Status) error {
		now := time.Now()
		h.add(s, now)
		_, err := io.WriteString(w, h.frame(s, now, StyleOf(w))) // the window may have a new size
		return err
	})
}

// A series holds the latest samples of a figure, with NaN where there was none.
type series []float64

func (s *series) add(figure *float64) {
	sample := math.NaN()
	if figure != nil {
		sample = *figure
	}
	*s = append((*s)[max(0, len(*s)-maxSamples+1):], sample)
}

// graph draws the last samples on a scale from 0 to their peak, or to floor if
// that is more, so that noise does not look like a storm.
func (s series) graph(width int, floor float64, levels []rune) (bars string, peak float64) {
	shown := s[max(0, len(s)-width):]
	for _, sample := range shown {
		if sample > peak {
			peak = sample
		}
	}
	cells := []rune(strings.Repeat(" ", width))
	for i, sample := range shown {
		if sample >= 0 {
			cells[width-len(shown)+i] = levels[int(math.Round(sample/max(peak, floor)*float64(len(levels)-1)))]
		}
	}
	return string(cells), peak
}

type history struct {
	down, up, delay, loss series

	last     client.Status
	lastTime time.Time
}

func (h *history) add(s daemon.Status, now time.Time) {
	perSecond := func(bytes, before uint64) *float64 {
		if s.State != client.Up || h.last.State != client.Up || bytes < before || !now.After(h.lastTime) {
			return nil
		}
		return new(8 * float64(bytes-before) / now.Sub(h.lastTime).Seconds())
	}
	h.down.add(perSecond(s.RxBytes, h.last.RxBytes))
	h.up.add(perSecond(s.TxBytes, h.last.TxBytes))
	var delay *float64
	if s.RTT1 != nil { // RTT1 is a minimum, to which the queues add
		delay = new(*s.RTT1 + *cmp.Or(s.QueueUp, new(0.0)) + *cmp.Or(s.QueueDown, new(0.0)))
	}
	h.delay.add(delay)
	h.loss.add(s.Loss)
	h.last, h.lastTime = s.Status, now
}

func (h *history) frame(s daemon.Status, now time.Time, style Style) string {
	const figuresWidth = 30
	width := max(5, min(maxSamples, cmp.Or(style.Width, 80)-labelWidth-figuresWidth))
	levels := []rune("▁▂▃▄▅▆▇█")
	if style.ASCII {
		levels = []rune("_.-=*#")
	}
	t := &table{style: style}
	t.headline(s, now)
	t.lines = append(t.lines, "")
	for _, g := range []struct {
		label   string
		samples series
		floor   float64
		format  func(float64) string
	}{
		{"Download", h.down, 1e5, rate}, {"Upload", h.up, 1e5, rate}, {"Delay", h.delay, 100, millis}, {"Loss", h.loss, 0.02, percent},
	} {
		bars, peak := g.samples.graph(width, g.floor, levels)
		latest := "-"
		if sample := g.samples[len(g.samples)-1]; sample >= 0 {
			latest = g.format(sample)
		}
		t.lines = append(t.lines, fmt.Sprintf("%s%s %10s  %s",
			style.paint(dim, fmt.Sprintf("%-*s", labelWidth, g.label)), style.paint(cyan, bars), latest, style.paint(dim, "peak "+g.format(peak))))
	}
	t.lines = append(t.lines, "")
	t.details(s)
	if !style.Screen {
		return t.String() + "\n"
	}
	lines := append(t.lines, "", style.paint(dim, "Ctrl-C ends this view; the tunnel stays as it is."))
	lines = lines[:min(len(lines), cmp.Or(style.Height, len(lines)))]
	return home + strings.Join(lines, clearLine+"\n") + clearBelow
}
