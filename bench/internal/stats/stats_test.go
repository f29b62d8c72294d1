package stats

import (
	"math"
	"slices"
	"testing"
)

var never = math.Inf(1)

func TestMedian(t *testing.T) {
	for want, samples := range map[float64][]float64{7: {7}, 2: {9, 1, 2}, 2.5: {4, 1, 3, 2}, 5: {never, 1, 5}, never: {never, 1, never}} {
		before := slices.Clone(samples)
		if got := Median(samples); got != want || !slices.Equal(samples, before) {
			t.Errorf("Median(%v) = %v, want %v; the samples are now %v", before, got, want, samples)
		}
	}
}

func TestPercentileIsTheNearestRank(t *testing.T) {
	for _, c := range []struct{ count, p, want int }{{1, 95, 1}, {19, 95, 19}, {20, 95, 19}, {21, 95, 20}, {100, 95, 95}, {5, 0, 1}, {5, 100, 5}} {
		var samples []float64
		for i := c.count; i > 0; i-- {
			samples = append(samples, float64(i))
		}
		if got := Percentile(samples, c.p); got != float64(c.want) {
			t.Errorf("percentile %d of 1 to %d is %v, want %d", c.p, c.count, got, c.want)
		}
	}
}

func TestNoSamplesGiveNoFigure(t *testing.T) {
	if m, p := Median(nil), Percentile(nil, 95); !math.IsNaN(m) || !math.IsNaN(p) {
		t.Errorf("got %v and %v, want NaN", m, p)
	}
}

func everySecond(ys ...float64) (s Series) {
	for x, y := range ys {
		s = append(s, Point{float64(x), y})
	}
	return s
}

func TestSettles(t *testing.T) {
	for _, c := range []struct {
		why    string
		series Series
		want   float64
	}{
		{"low from the start", everySecond(1, 1, 1), 0},
		{"low only before the queue builds", everySecond(1, 50, 40, 1, 1, 1), 3},
		{"a dip is too short", everySecond(50, 1, 1, 30, 1, 1, 1), 4},
		{"the series ends too soon to tell", everySecond(50, 1, 1), never},
	} {
		if got := c.series.Settles(30, 2); got != c.want {
			t.Errorf("%s: got %v, want %v", c.why, got, c.want)
		}
	}
}

func TestReaches(t *testing.T) {
	for _, c := range []struct {
		why    string
		series Series
		want   float64
	}{
		{"fast from the start, seen after one window", everySecond(0, 10, 20, 30), 2},
		{"a slow start does not count against it", everySecond(0, 1, 2, 12, 22), 4},
		{"a short burst is not enough", everySecond(0, 15, 16, 17), never},
	} {
		if got := c.series.Reaches(10, 2); got != c.want {
			t.Errorf("%s: got %v, want %v", c.why, got, c.want)
		}
	}
}
