package plot

import (
	"encoding/xml"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/tunnelctl/tunnelctl/bench/internal/stats"
)

func TestAxesEndOnARoundNumber(t *testing.T) {
	for largest, want := range map[float64]axis{0: {0.2, 5}, 7: {1, 7}, 10: {2, 5}, 44.5: {10, 5}, 560: {100, 6}, 1500: {500, 3}} {
		if got := axisUpTo(largest); math.Abs(got.step-want.step) > 1e-9 || got.ticks != want.ticks {
			t.Errorf("up to %v: got %v, want %v", largest, got, want)
		}
	}
}

func TestSVGPlacesPointsAndKeepsTextAsText(t *testing.T) {
	const name = `<a> & "b"`
	points := stats.Series{{X: 0, Y: 0}, {X: 1, Y: math.NaN()}, {X: 2, Y: math.Inf(1)}, {X: 5, Y: 25}, {X: 10, Y: 50}}
	var svg struct {
		Title string   `xml:"title"`
		Texts []string `xml:"text"`
		Lines []struct {
			Points string `xml:"points,attr"`
		} `xml:"polyline"`
	}
	if err := xml.Unmarshal(Chart{Title: name, Lines: []Line{{Name: name + "!", Points: points}, {Name: "empty"}}}.SVG(), &svg); err != nil {
		t.Fatal(err)
	}
	if svg.Title != name || !slices.Contains(svg.Texts, name+"!") || !slices.Contains(svg.Texts, "50") {
		t.Errorf("the title is %q and the texts are %q", svg.Title, svg.Texts)
	}
	want := fmt.Sprintf("%d.0,%d.0 %d.0,%d.0 %d.0,%d.0", left, bottom, (left+right)/2, (top+bottom)/2, right, top)
	if len(svg.Lines) != 2 || svg.Lines[0].Points != want {
		t.Errorf("the lines are %v, want the first at %s", svg.Lines, want)
	}
}
