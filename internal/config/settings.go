package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/spf13/pflag"
)

// Setting declares a flag and the file key of the same name. What its variable
// holds beforehand is the default.
type Setting struct {
	Key      string
	Arg      string // the value's name in help, such as PREFIX
	Help     string
	Value    Value
	Live     bool // a running tunnel can change it
	FileOnly bool // no flag: a secret, which a process list would show, or what an argument gives
	// Hide returns what to show in place of a value that may be secret.
	Hide func(string) string
}

// Settings is everything that one command can be told.
type Settings []Setting

// Values is settings as text, by key: the form in which they are parsed, sent and stored.
type Values map[string][]string

// Where returns the settings that keep accepts.
func (s Settings) Where(keep func(Setting) bool) Settings {
	return slices.DeleteFunc(slices.Clone(s), func(one Setting) bool { return !keep(one) })
}

// canonical forgives letter case and underscores in keys and keywords.
func canonical(word string) string {
	return strings.NewReplacer("_", "-", " ", "-").Replace(strings.ToLower(word))
}

// find looks a key up, as kill-switch, kill_switch or KillSwitch.
func (s Settings) find(key string) (Setting, error) {
	squeeze := func(k string) string { return strings.ReplaceAll(canonical(k), "-", "") }
	var keys []string
	for _, one := range s {
		if squeeze(one.Key) == squeeze(key) {
			return one, nil
		}
		keys = append(keys, one.Key)
	}
	return Setting{}, fmt.Errorf("unknown key %.40q; the nearest is %q", key, Nearest(key, keys))
}

// Nearest returns the candidate that word most likely stands for.
func Nearest(word string, candidates []string) string {
	if len(candidates) == 0 {
		return ""
	}
	word = canonical(word[:min(len(word), 64)])
	distance := func(candidate string) int {
		if len(word) > 2 && len(candidate) > 2 && (strings.HasPrefix(word, candidate) || strings.HasPrefix(candidate, word)) {
			return 1
		}
		return levenshtein.ComputeDistance(word, candidate)
	}
	return slices.MinFunc(candidates, func(a, b string) int { return distance(a) - distance(b) })
}

// Apply sets the variables named in values: all of them, or on an error none.
func (s Settings) Apply(values Values) error {
	var assignments []func()
	for _, key := range slices.Sorted(maps.Keys(values)) {
		one, err := s.find(key)
		if err != nil {
			return &Error{err}
		}
		assign, err := one.Value.parse(values[key])
		if err != nil {
			return Errorf("%s: %w", one.Key, err)
		}
		assignments = append(assignments, assign)
	}
	for _, assign := range assignments {
		assign()
	}
	return nil
}

// Values returns the text of every variable that is set.
func (s Settings) Values() Values {
	values := Values{}
	for _, one := range s {
		if texts := one.Value.format(); len(texts) > 0 {
			values[one.Key] = texts
		}
	}
	return values
}

// AddFlags declares the flags, and returns the Values that parsing will fill.
// The variables stay as they are until Apply, so that flags can go on top of a file.
func (s Settings) AddFlags(flags *pflag.FlagSet) Values {
	values := Values{}
	flags.SortFlags = false
	for _, one := range s {
		if one.FileOnly {
			continue
		}
		flag := flags.VarPF(&flagValue{one, values}, one.Key, "", one.Help)
		if one.Value.shape == shapeBool {
			flag.NoOptDefVal = "true"
		}
	}
	return values
}

// Choices returns the keywords that a flag made by AddFlags takes, if it takes keywords.
func Choices(flag *pflag.Flag) []string {
	if v, ok := flag.Value.(*flagValue); ok {
		return v.setting.Value.choices
	}
	return nil
}

type flagValue struct {
	setting Setting
	values  Values
}

// String gives help the default, and is empty when that is not worth showing.
func (f *flagValue) String() string {
	text := strings.Join(f.setting.Value.format(), ",")
	if text == "false" || text == "0" || text == "0s" {
		return ""
	}
	return text
}

func (f *flagValue) Type() string {
	if f.setting.Value.shape == shapeBool {
		return "bool"
	}
	return f.setting.Arg
}

func (f *flagValue) Set(text string) error {
	texts := []string{text}
	if _, err := f.setting.Value.parse(texts); err != nil {
		return err
	}
	if f.setting.Value.shape == shapeList {
		texts = append(f.values[f.setting.Key], text)
	}
	f.values[f.setting.Key] = texts
	return nil
}
