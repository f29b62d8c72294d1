package main

import (
	"encoding/json"
	"errors"
	"io"
	"math"
	"slices"
	"strings"
	"testing"
)

// judged returns the result of a one-figure row whose runs read as given. NaN stands for a run that failed.
func judged(subject, peer []float64, targets ...target) rowResult {
	r := row{peers: []string{wg}, tests: []test{{runs: len(subject), figures: []figure{want(goodput, targets...)}}}}
	return judge(r, func(_ test, contender string) (trials []*trial) {
		for _, v := range map[string][]float64{tunnelctl: subject, wg: peer}[contender] {
			trials = append(trials, &trial{readings: map[metric]float64{goodput: v}})
			if math.IsNaN(v) {
				trials[len(trials)-1].err = errors.New("it crashed")
			}
		}
		return trials
	})
}

func TestVerdicts(t *testing.T) {
	failed, never := math.NaN(), math.Inf(1)
	both := []target{atLeast(36), atLeast(20).times(wg)}
	for _, c := range []struct {
		why           string
		subject, peer []float64
		targets       []target
		want          verdict
	}{
		{"medians count, not the worst run", []float64{10, 40, 41}, []float64{1, 2, 9}, both, met},
		{"the ratio falls short", []float64{40}, []float64{2.1}, both, missed},
		{"the figure falls short", []float64{35}, []float64{1}, both, missed},
		{"the peer was not run", []float64{40}, nil, both, unjudged},
		{"the peer failed", []float64{40}, []float64{failed}, both, unjudged},
		{"a miss needs no peer", []float64{35}, nil, both, missed},
		{"one run failed", []float64{40, failed, 40}, []float64{1}, both, missed},
		{"at most includes the bound", []float64{2}, nil, []target{atMost(2)}, met},
		{"under does not", []float64{2}, nil, []target{under(2)}, missed},
		{"it never happened", []float64{never}, nil, []target{atMost(2)}, missed},
		{"there is no target", []float64{1}, []float64{2}, nil, ""},
	} {
		result := judged(c.subject, c.peer, c.targets...)
		if got := result.Figures[0].Verdict; got != c.want {
			t.Errorf("%s: got %q, want %q", c.why, got, c.want)
		}
		if _, err := json.Marshal(result); err != nil {
			t.Errorf("%s: %v", c.why, err)
		}
	}
}

func TestAFigureIsPrintedWhole(t *testing.T) {
	var out strings.Builder
	judged([]float64{1500, 1200, 1300}, []float64{1000}, atLeast(1.25).times(wg)).print(&out)
	const want = "goodput, Mbit/s 1300 (1200 to 1500) wg 1000 1.3 >= 1.25 x wg met"
	if !strings.HasSuffix(strings.Join(strings.Fields(out.String()), " "), want) {
		t.Errorf("got %s, want it to end with %q", &out, want)
	}
}

func TestContendersAlternateAndRowsShareRuns(t *testing.T) {
	o, rows, err := parse(strings.Fields("-runs 2 clean cpu -dir up -peers wg"), io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, trial := range newPlan(o, rows).trials {
		got = append(got, trial.name)
	}
	if want := strings.Fields("clean/up/tunnelctl/1 clean/up/wg/1 clean/up/tunnelctl/2 clean/up/wg/2"); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestBadUsageIsNamed(t *testing.T) {
	for args, want := range map[string]string{
		"claen": "claen", "-peers wireguard": "wireguard", "-loss 2 clean": "-loss", "custom -loss 100": "-loss", "-dir left": "left", "-parallel 0": "-parallel",
	} {
		if _, _, err := parse(strings.Fields(args), io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error that names %s", args, err, want)
		}
	}
}
