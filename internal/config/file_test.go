package config

import (
	"errors"
	"io"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
)

// example has one variable of each shape.
type example struct {
	name, mode, file, listen string
	on                       bool
	count                    int
	wait                     time.Duration
	routes                   []netip.Prefix
	notes                    []string
}

func (e *example) settings() Settings {
	return Settings{
		{Key: "name", Value: String(&e.name), Hide: func(string) string { return "(hidden)" }},
		{Key: "mode", Value: Choice(&e.mode, "fast", "very-slow")},
		{Key: "file", Value: Path(&e.file)},
		{Key: "listen", Value: HostPort(&e.listen)},
		{Key: "kill-switch", Value: Bool(&e.on)},
		{Key: "count", Value: Int(&e.count, 0, 2000)},
		{Key: "wait", Value: Duration(&e.wait)},
		{Key: "route", Value: Prefixes(&e.routes)},
		{Key: "note", Value: Repeated(&e.notes, anyText, Text)},
	}
}

var readable = map[string]Values{
	`name = "a # b" # c`:              {"name": {"a # b"}},
	"  NAME=plain words  # c":         {"name": {"plain words"}},
	"name = “curly”":                  {"name": {"curly"}},
	"```toml\nname = fenced\n```":     {"name": {"fenced"}},
	"name = 1.50":                     {"name": {"1.50"}},
	"name = 0x10":                     {"name": {"0x10"}},
	"name = 1_000":                    {"name": {"1_000"}},
	"Kill_Switch = YES":               {"kill-switch": {"true"}},
	`"KillSwitch" = "On"`:             {"kill-switch": {"true"}},
	"mode = Very_Slow":                {"mode": {"very-slow"}},
	"version = 1\n\ncount = '12'":     {"count": {"12"}},
	"count = 1_400":                   {"count": {"1400"}},
	"wait = 5 M":                      {"wait": {"5m0s"}},
	"listen = 443":                    {"listen": {":443"}},
	"file = keys/a.pem":               {"file": {"/etc/app/keys/a.pem"}},
	"route = 10.0.0.0/8, 2001:DB8::1": {"route": {"10.0.0.0/8", "2001:db8::1/128"}},
	"route = [\n'10.0.0.1', # one ]\n'10.0.0.2',\n]": {"route": {"10.0.0.1/32", "10.0.0.2/32"}},
	"route = [10.0.0.1, 10.0.0.2]":                   {"route": {"10.0.0.1/32", "10.0.0.2/32"}},
	`note = ["a, b", "c"]`:                           {"note": {"a, b", "c"}},
	"note = '''\none\ntwo'''":                        {"note": {"one\ntwo"}},
}

func TestApplyTextReadsWhatPeopleWrite(t *testing.T) {
	for text, values := range readable {
		var got, want example
		if err := errors.Join(got.settings().ApplyText(text, "f", "/etc/app"), want.settings().Apply(values)); err != nil {
			t.Errorf("%q: %v", text, err)
		} else if !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %+v, want %+v", text, got, want)
		}
	}
}

func TestApplyTextNamesTheLineAndChangesNothing(t *testing.T) {
	for line, want := range map[string]string{
		"kil-swich = true":       `the nearest is "kill-switch"`,
		"NAME = again":           "already set on line 1",
		"[client]":               "no [sections]",
		"just words":             "expected key = value",
		"count =":                "has no value",
		"count = 1.400":          "not a whole number",
		"count = 2001":           "from 0 to 2000",
		"count = [1, 2]":         "takes one value",
		"kill-switch = maybe":    "neither true nor false",
		"mode = slow":            "not one of fast, very-slow",
		"wait = 5":               "length of time",
		"route = 10.1.2.3/8":     "write 10.0.0.0/8 for the network",
		"route = ['10.0.0.1',":   "never closed",
		`file = "a.pem`:          "quotes do not match",
		"listen = 2001:db8::1:1": "in brackets",
		"version = 2\nnew = 1":   "upgrade tunnelctl",
	} {
		var got example
		err := got.settings().ApplyText("name = first\n"+line, "f", "")
		if _, ok := errors.AsType[*Error](err); !ok || !strings.HasPrefix(err.Error(), "f line 2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q on line 2", line, err, want)
		}
		if got.name != "" {
			t.Errorf("%q was applied in part", line)
		}
	}
}

func TestFlagsGoOnTopOfAFile(t *testing.T) {
	var e example
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	given := e.settings().AddFlags(flags)
	err := errors.Join(
		flags.Parse([]string{"--route", "10.0.0.1,10.0.0.2", "--route=10.0.0.3", "--kill-switch=off"}),
		e.settings().ApplyText("name = secret\nkill-switch = true\nroute = 10.9.9.9\ncount = 3", "f", ""),
		e.settings().Apply(given),
	)
	want := map[string]any{
		"name": "(hidden)", "kill-switch": false, "count": 3, "wait": "0s",
		"route": []string{"10.0.0.1/32", "10.0.0.2/32", "10.0.0.3/32"},
	}
	if got := e.settings().Shown(); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
}

// FuzzSettingsFile checks that an accepted file survives being stored, and that a refused one is told why.
func FuzzSettingsFile(f *testing.F) {
	for text := range readable {
		f.Add([]byte(text))
	}
	f.Add([]byte("\xff\xfen\x00a\x00m\x00e\x00=\x00x\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		var first, second example
		text, err := decode(data)
		if err == nil {
			err = first.settings().ApplyText(text, "f", "/")
		}
		if err != nil {
			if _, ok := errors.AsType[*Error](err); !ok {
				t.Errorf("%#v is not a configuration error", err)
			}
			return
		}
		if err := second.settings().Apply(first.settings().Values()); err != nil || !reflect.DeepEqual(first, second) {
			t.Errorf("%+v came back as %+v, %v", first, second, err)
		}
	})
}
