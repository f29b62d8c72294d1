// Package plot draws line charts as SVG.
package plot

import (
	"bytes"
	"fmt"
	"html"
	"math"

	"github.com/tunnelctl/tunnelctl/bench/internal/stats"
)

// A Chart has linear axes that start at zero.
type Chart struct {
	Title, XLabel, YLabel string
	Lines                 []Line
	Markers               bool // show each point
}

// A Line is one entry of the legend. Points that are negative or not finite are left out.
type Line struct {
	Name   string
	Points stats.Series
	Colour int // lines with the same number look alike
	Dashed bool
}

// The canvas, and the edges of the plotting area within it.
const (
	width, height            = 760, 400
	left, right, top, bottom = 60, 570, 45, 345
)

// palette is Okabe and Ito's, which readers with colour blindness can tell apart.
var palette = [...]string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"}

// An axis runs from zero to ticks times step.
type axis struct {
	step  float64
	ticks int
}

// axisUpTo covers largest in at most seven steps of 1, 2 or 5 times a power of ten.
func axisUpTo(largest float64) axis {
	const mostTicks = 7
	if largest <= 0 {
		largest = 1
	}
	unit := math.Pow(10, math.Floor(math.Log10(largest/mostTicks)))
	step := 10 * unit
	for _, factor := range []float64{5, 2, 1} {
		if largest <= factor*unit*mostTicks {
			step = factor * unit
		}
	}
	return axis{step, int(math.Ceil(largest / step))}
}

func (a axis) place(v, zero, end float64) float64 {
	return zero + v/(a.step*float64(a.ticks))*(end-zero)
}

func drawable(p stats.Point) bool { return p.X >= 0 && p.Y >= 0 && !math.IsInf(p.X+p.Y, 1) }

func (c Chart) axes() (x, y axis) {
	var largest stats.Point
	for _, line := range c.Lines {
		for _, p := range line.Points {
			if drawable(p) {
				largest = stats.Point{X: max(largest.X, p.X), Y: max(largest.Y, p.Y)}
			}
		}
	}
	return axisUpTo(largest.X), axisUpTo(largest.Y)
}

// SVG returns the picture. It has its own background, so that it suits a dark page too.
func (c Chart) SVG() []byte {
	var b canvas
	b.printf(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="13">`, width, height)
	b.printf(`<title>%s</title><rect width="100%%" height="100%%" fill="#fff"/>`, html.EscapeString(c.Title))
	b.text(left, top-20, `font-size="15" font-weight="bold"`, c.Title)
	b.text((left+right)/2, bottom+42, `text-anchor="middle"`, c.XLabel)
	b.text(-(top+bottom)/2, 18, `text-anchor="middle" transform="rotate(-90)"`, c.YLabel)
	x, y := c.axes()
	b.grid(x, y)
	for i, line := range c.Lines {
		colour := palette[line.Colour%len(palette)]
		stroke := fmt.Sprintf(`fill="none" stroke="%s" stroke-width="2" stroke-linejoin="round"`, colour)
		if line.Dashed {
			stroke += ` stroke-dasharray="6 4"`
		}
		var points []byte
		for _, p := range line.Points {
			if !drawable(p) {
				continue
			}
			px, py := x.place(p.X, left, right), y.place(p.Y, bottom, top)
			points = fmt.Appendf(points, "%.1f,%.1f ", px, py)
			if c.Markers {
				b.printf(`<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`, px, py, colour)
			}
		}
		b.printf(`<polyline points="%s" %s/>`, bytes.TrimSpace(points), stroke)
		legend := float64(top + 10 + 22*i)
		b.printf(`<path d="M%d %.0fh26" %s/>`, right+14, legend, stroke)
		b.text(right+46, legend+4, `text-anchor="start"`, line.Name)
	}
	b.printf(`</svg>`)
	return b.Bytes()
}

type canvas struct{ bytes.Buffer }

func (b *canvas) printf(format string, args ...any) { fmt.Fprintf(b, format+"\n", args...) }

func (b *canvas) text(x, y float64, attributes, text string) {
	b.printf(`<text x="%.1f" y="%.1f" %s>%s</text>`, x, y, attributes, html.EscapeString(text))
}

func (b *canvas) grid(x, y axis) {
	for i := range x.ticks + 1 {
		v := float64(i) * x.step
		b.printf(`<path d="M%.1f %dV%d" stroke="#ddd"/>`, x.place(v, left, right), top, bottom)
		b.text(x.place(v, left, right), bottom+18, `text-anchor="middle"`, fmt.Sprintf("%.6g", v))
	}
	for i := range y.ticks + 1 {
		v := float64(i) * y.step
		b.printf(`<path d="M%d %.1fH%d" stroke="#ddd"/>`, left, y.place(v, bottom, top), right)
		b.text(left-8, y.place(v, bottom, top)+4, `text-anchor="end"`, fmt.Sprintf("%.6g", v))
	}
}
