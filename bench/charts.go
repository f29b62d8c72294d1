package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/tunnelctl/tunnelctl/bench/internal/plot"
	"github.com/tunnelctl/tunnelctl/bench/internal/stats"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

func savePlot(dir string, r row, got samples) error {
	if len(r.tests) == 0 {
		return nil
	}
	path := filepath.Join(dir, strings.TrimPrefix(r.name, "plot-")+".svg")
	if err := os.WriteFile(path, r.chart(r, got).SVG(), 0o644); err != nil {
		return err
	}
	fmt.Println("  plot:", path)
	return nil
}

func legend(contender string) string {
	if contender == wg {
		return contenders[wg].about
	}
	return contender
}

func chartLoss(r row, got samples) plot.Chart {
	c := plot.Chart{Title: "One download at " + describe(lossy(0)), XLabel: "Loss each way (%)", YLabel: "Goodput (Mbit/s)", Markers: true}
	for i, contender := range r.contenders() {
		for _, congestion := range []nslab.Congestion{nslab.Cubic, nslab.BBR} {
			line := plot.Line{Name: legend(contender) + ", " + strings.ToUpper(string(congestion)), Colour: i, Dashed: congestion == nslab.BBR}
			for _, t := range r.tests {
				if t.workload.(bulk).congestion == congestion {
					median := summarize(contender, goodput, got(t, contender)).Median
					line.Points = append(line.Points, stats.Point{X: 100 * t.layout.LastMile.Loss, Y: float64(median)})
				}
			}
			c.Lines = append(c.Lines, line)
		}
	}
	return c
}

func chartLatency(r row, got samples) plot.Chart {
	t := r.tests[0]
	c := plot.Chart{
		Title:  "Ping beside four downloads at " + describe(t.layout),
		XLabel: fmt.Sprintf("Time (s); the downloads start at %g s", idleSpan.Seconds()), YLabel: "Round trip (ms)",
	}
	for i, contender := range r.contenders() {
		c.Lines = append(c.Lines, plot.Line{Name: legend(contender), Colour: i, Points: got(t, contender)[0].pings})
	}
	return c
}
