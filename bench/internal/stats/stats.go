// Package stats sums up samples. A function with no samples to go on returns NaN.
package stats

import (
	"math"
	"slices"
)

// Median returns the middle sample, or the mean of the middle two.
func Median(samples []float64) float64 {
	if len(samples) == 0 {
		return math.NaN()
	}
	s := slices.Sorted(slices.Values(samples))
	return (s[(len(s)-1)/2] + s[len(s)/2]) / 2
}

// Percentile returns the smallest sample that p percent of all do not exceed
// (the nearest rank), so that the result is a value that was really seen.
func Percentile(samples []float64, p int) float64 {
	if len(samples) == 0 {
		return math.NaN()
	}
	rank := (p*len(samples) + 99) / 100
	return slices.Sorted(slices.Values(samples))[max(rank, 1)-1]
}

// A Point is one sample of a Series.
type Point struct{ X, Y float64 }

// A Series is in order of X.
type Series []Point

// Ys returns the values whose X is at least from.
func (s Series) Ys(from float64) []float64 {
	var ys []float64
	for _, p := range s {
		if p.X >= from {
			ys = append(ys, p.Y)
		}
	}
	return ys
}

// Settles returns the first X from which the series is seen to stay under limit
// for hold, or +Inf if it never is.
func (s Series) Settles(limit, hold float64) float64 {
	since := math.Inf(1)
	for _, p := range s {
		if p.Y >= limit {
			since = math.Inf(1)
		} else if since = min(since, p.X); p.X-since >= hold {
			return since
		}
	}
	return math.Inf(1)
}

// Reaches takes the series for a running total. It returns the first X at which
// the total has grown at rate or faster over the last window, or +Inf.
func (s Series) Reaches(rate, window float64) float64 {
	first := 0
	for _, p := range s {
		for first+1 < len(s) && p.X-s[first+1].X >= window {
			first++
		}
		if span := p.X - s[first].X; span >= window && (p.Y-s[first].Y)/span >= rate {
			return p.X
		}
	}
	return math.Inf(1)
}
