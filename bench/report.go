package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/tunnelctl/tunnelctl/bench/internal/stats"
)

// tooBusy is the use of the processors above which they, and not an emulated link, may have set a figure.
const tooBusy = 0.85

// A report is the content of results.json.
type report struct {
	Version   int         `json:"version"`
	Started   time.Time   `json:"started"`
	Arguments []string    `json:"arguments"`
	Machine   machine     `json:"machine"`
	Rows      []rowResult `json:"rows"`
}

type rowResult struct {
	Name     string         `json:"name"`
	Title    string         `json:"title"`
	Warmup   float64        `json:"warmup_s"`
	Duration float64        `json:"duration_s"`
	Figures  []figureResult `json:"figures"`
	Warnings []string       `json:"warnings,omitempty"`
	Failures []string       `json:"failures,omitempty"`
}

type figureResult struct {
	Test    string    `json:"test,omitempty"`
	Name    string    `json:"name"`
	Unit    string    `json:"unit"`
	Subject summary   `json:"subject"`
	Peers   []summary `json:"peers,omitempty"`
	Target  string    `json:"target,omitempty"`
	Verdict verdict   `json:"verdict,omitempty"`
}

type summary struct {
	Contender string   `json:"contender"`
	Median    number   `json:"median"`
	Min       number   `json:"min"`
	Max       number   `json:"max"`
	Runs      []number `json:"runs"`
	Ratio     *number  `json:"ratio,omitempty"` // of the subject's median to this one
}

type verdict string

const (
	met      verdict = "met"
	missed   verdict = "missed"
	unjudged verdict = "not judged" // the peer that a target names has no figure
)

// A number is infinite for an event that never came, and NaN if it was not measured.
type number float64

func (n number) String() string {
	switch v := float64(n); {
	case math.IsNaN(v):
		return "-"
	case math.IsInf(v, 0):
		return "never"
	case math.Abs(v) >= 100:
		return strconv.FormatFloat(v, 'f', 0, 64)
	default:
		return strconv.FormatFloat(v, 'g', 3, 64)
	}
}

func (n number) MarshalJSON() ([]byte, error) {
	if v := float64(n); !math.IsNaN(v) && !math.IsInf(v, 0) {
		return strconv.AppendFloat(nil, v, 'g', 6, 64), nil
	}
	return []byte("null"), nil
}

func newReport() *report {
	return &report{Version: 1, Started: time.Now().UTC().Truncate(time.Second), Arguments: os.Args[1:], Machine: thisMachine()}
}

func summarize(contender string, m metric, trials []*trial) summary {
	s := summary{Contender: contender, Runs: []number{}}
	var values []float64
	for _, t := range trials {
		if v, ok := t.readings[m]; ok && t.err == nil {
			values, s.Runs = append(values, v), append(s.Runs, number(v))
		}
	}
	s.Median, s.Min, s.Max = number(stats.Median(values)), number(stats.Percentile(values, 0)), number(stats.Percentile(values, 100))
	return s
}

func judge(r row, got samples) rowResult {
	result := rowResult{Name: r.name, Title: r.title, Warmup: r.timing.warmup.Seconds(), Duration: r.timing.duration.Seconds()}
	subject := r.contenders()[0]
	for _, t := range r.tests {
		for _, f := range t.figures {
			fr := figureResult{Test: t.name(), Name: f.metric.name, Unit: f.metric.unit, Subject: summarize(subject, f.metric, got(t, subject))}
			for _, peer := range r.peers {
				s := summarize(peer, f.metric, got(t, peer))
				s.Ratio = new(fr.Subject.Median / s.Median)
				fr.Peers = append(fr.Peers, s)
			}
			fr.hold(f.targets, t.runs)
			result.Figures = append(result.Figures, fr)
		}
	}
	busiest := 0.0
	for _, t := range got.all(r) {
		if t.err != nil {
			result.Failures = append(result.Failures, fmt.Sprintf("%s: %v", t.name, t.err))
		} else if t.layout.LastMile.Rate > 0 {
			busiest = max(busiest, t.busy)
		}
	}
	if busiest > tooBusy {
		result.Warnings = append(result.Warnings, fmt.Sprintf("the machine was up to %.0f%% busy, and may have been the limit; lower -parallel", 100*busiest))
	}
	return result
}

// hold sets the verdict. A subject that failed in any run misses, however good its other runs were.
func (f *figureResult) hold(targets []target, runs int) {
	var texts []string
	for _, t := range targets {
		texts = append(texts, t.String())
		value := f.Subject.Median
		peer := slices.IndexFunc(f.Peers, func(s summary) bool { return s.Contender == t.peer && len(s.Runs) > 0 })
		if peer >= 0 {
			value = *f.Peers[peer].Ratio
		}
		judged := t.peer == "" || peer >= 0
		switch {
		case len(f.Subject.Runs) < runs, judged && !t.holds(float64(value)):
			f.Verdict = missed
		case !judged && f.Verdict != missed:
			f.Verdict = unjudged
		case f.Verdict == "":
			f.Verdict = met
		}
	}
	f.Target = strings.Join(texts, " and ")
}

func (s summary) String() string {
	if len(s.Runs) < 2 {
		return s.Median.String()
	}
	return fmt.Sprintf("%v (%v to %v)", s.Median, s.Min, s.Max)
}

func (r rowResult) print(out io.Writer) {
	var b bytes.Buffer // for one write, since trials print their progress meanwhile
	fmt.Fprintf(&b, "\n%s: %s\n", r.Name, r.Title)
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	for i, f := range r.Figures {
		if i == 0 {
			fmt.Fprintf(w, "  \t%s\tpeer\t\tratio\ttarget\t\n", f.Subject.Contender)
		}
		peers := []string{"\t\t"}
		for i, p := range f.Peers {
			ratio := *p.Ratio
			if math.IsInf(float64(ratio), 0) {
				ratio = number(math.NaN())
			}
			peers = append(peers[:i], fmt.Sprintf("%s\t%v\t%v", p.Contender, p, ratio))
		}
		name := strings.TrimSuffix(strings.TrimSpace(f.Test+" "+f.Name)+", "+f.Unit, ", ")
		fmt.Fprintf(w, "  %s\t%v\t%s\t%s\t%s\n", name, f.Subject, peers[0], f.Target, f.Verdict)
		for _, p := range peers[1:] {
			fmt.Fprintf(w, "\t\t%s\t\t\n", p)
		}
	}
	_ = w.Flush()
	for _, text := range r.Warnings {
		fmt.Fprintln(&b, "  warning:", text)
	}
	for _, text := range r.Failures {
		fmt.Fprintln(&b, "  failed:", text)
	}
	var trimmed []byte
	for line := range bytes.Lines(b.Bytes()) {
		trimmed = append(append(trimmed, bytes.TrimRight(line, " \n")...), '\n')
	}
	_, _ = out.Write(trimmed)
}

func (r *report) save(dir string) error {
	var b bytes.Buffer
	e := json.NewEncoder(&b)
	e.SetEscapeHTML(false)
	e.SetIndent("", "  ")
	if err := e.Encode(r); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, "results.json"), b.Bytes(), 0o644)
}

// shortfall names the rows that missed a target or had a run fail.
func (r *report) shortfall() error {
	var names []string
	for _, row := range r.Rows {
		if len(row.Failures) > 0 || slices.ContainsFunc(row.Figures, func(f figureResult) bool { return f.Verdict == missed }) {
			names = append(names, row.Name)
		}
	}
	if names == nil {
		return nil
	}
	return fmt.Errorf("missed or failed: %s", strings.Join(names, " "))
}
