package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// fileVersion is the newest value of the optional "version" key.
const fileVersion = 1

// ApplyFile sets the variables that a TOML file names.
func (s Settings) ApplyFile(path string) error {
	text, err := ReadText(path)
	if err != nil {
		return err
	}
	return s.ApplyText(text, path, filepath.Dir(path))
}

// ApplyText is ApplyFile for decoded text, which errors call name. Paths in it are relative to dir.
func (s Settings) ApplyText(text, name, dir string) error {
	values, err := s.ParseText(text, name, dir)
	if err != nil {
		return err
	}
	return s.Apply(values)
}

// ParseText checks text as ApplyText does, and returns what it would set.
func (s Settings) ParseText(text, name, dir string) (Values, error) {
	entries, err := splitEntries(text)
	if err == nil {
		err = checkVersion(entries)
	}
	if err != nil {
		return nil, Errorf("%s %w", name, err)
	}
	values, firstLine := Values{}, map[string]int{}
	for _, e := range entries {
		if e.isVersion() {
			continue
		}
		key, texts, err := s.read(e, dir)
		if line := firstLine[key]; err == nil && line != 0 {
			err = fmt.Errorf("%s is already set on line %d; keep one, with [a, b] for a list", key, line)
		}
		if err != nil {
			return nil, Errorf("%s line %d: %w", name, e.line, err)
		}
		values[key], firstLine[key] = texts, e.line
	}
	return values, nil
}

func (s Settings) read(e entry, dir string) (key string, texts []string, err error) {
	one, err := s.find(e.key)
	if err != nil {
		return "", nil, err
	}
	if texts, err = e.texts(one.Value.shape); err == nil {
		_, err = one.Value.parse(texts)
	}
	if err != nil {
		return "", nil, fmt.Errorf("%s: %w", one.Key, err)
	}
	if one.Value.shape == shapePath {
		texts[0] = resolvePath(Unquote(texts[0]), dir)
	}
	return one.Key, texts, nil
}

func resolvePath(path, dir string) string {
	if rest, ok := strings.CutPrefix(path, "~/"); ok {
		if home, err := os.UserHomeDir(); err == nil {
			return filepath.Join(home, rest)
		}
	}
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(dir, path)
}

// checkVersion comes before all else, since a newer file's keys would be unknown.
func checkVersion(entries []entry) error {
	for _, e := range entries {
		if !e.isVersion() {
			continue
		}
		if texts, _ := e.texts(shapeNumber); len(texts) != 1 || Unquote(texts[0]) != strconv.Itoa(fileVersion) {
			return fmt.Errorf("line %d: this tunnelctl reads version %d files, not %.20q; upgrade tunnelctl", e.line, fileVersion, e.value)
		}
	}
	return nil
}

// entry is one "key = value" of a file, with the value still as it was written.
type entry struct {
	line       int
	key, value string
}

func (e entry) isVersion() bool { return strings.EqualFold(e.key, "version") }

var (
	keyPattern = regexp.MustCompile(`^\s*["']?([A-Za-z][\w -]*?)["']?\s*=\s*(.*)$`)
	// valuePart matches strings and comments, within which brackets do not count.
	valuePart = regexp.MustCompile(`(?s)""".*?"""|'''.*?'''|"""|'''|"(?:[^"\\\n]|\\[^\n])*"|'[^'\n]*'|(?:^|\s)#[^\n]*`)
	curly     = strings.NewReplacer("“", `"`, "”", `"`, "„", `"`, "‘", "'", "’", "'")
)

// maxValueLines bounds the lines of one value, each of which is scanned again with the next.
const maxValueLines = 10000

// splitEntries cuts a file into entries. Reading each value by itself lets one
// be forgiven its missing quotes, and gives every error a line number.
func splitEntries(text string) ([]entry, error) {
	var entries []entry
	lines := strings.Split(text, "\n")
	for i := 0; i < len(lines); i++ {
		line := strings.TrimSpace(lines[i])
		if line == "" || isComment(line) {
			continue
		}
		match := keyPattern.FindStringSubmatch(line)
		if match == nil {
			if strings.HasPrefix(line, "[") {
				return nil, fmt.Errorf("line %d: this file has no [sections]; remove the line", i+1)
			}
			return nil, fmt.Errorf("line %d: expected key = value; start a comment with #", i+1)
		}
		last := lastLine(match[2], lines, i)
		if last < 0 {
			return nil, fmt.Errorf("line %d: the list or string that starts here is never closed", i+1)
		}
		value := strings.Join(append([]string{match[2]}, lines[i+1:last+1]...), "\n")
		entries = append(entries, entry{i + 1, match[1], strings.TrimSpace(value)})
		i = last
	}
	return entries, nil
}

// lastLine finds where the value that starts on line first ends, or returns -1.
func lastLine(start string, lines []string, first int) int {
	depth, line := 0, start
	for i := first; i < len(lines) && i-first < maxValueLines; i++ {
		if i > first {
			line = lines[i]
		}
		switch {
		case strings.HasPrefix(start, `"""`), strings.HasPrefix(start, "'''"):
			depth += strings.Count(line, start[:3])
			if depth >= 2 {
				return i
			}
		case strings.HasPrefix(start, "["):
			bare := valuePart.ReplaceAllString(line, "")
			if depth += strings.Count(bare, "[") - strings.Count(bare, "]"); depth <= 0 {
				return i
			}
		default:
			return i
		}
	}
	return -1
}

// texts reads the value as TOML or, failing that, as what a person meant by it.
func (e entry) texts(want shape) ([]string, error) {
	for _, value := range []string{e.value, curly.Replace(e.value)} {
		var doc struct{ V any }
		if toml.Unmarshal([]byte("V = "+value), &doc) == nil {
			if _, isNumber := doc.V.(int64); isNumber && want != shapeNumber {
				break // a password such as 0x10 is not 16
			}
			if texts, ok := flatten(doc.V); ok {
				return texts, nil
			}
		}
	}
	bare := strings.TrimSpace(valuePart.ReplaceAllStringFunc(curly.Replace(e.value), func(part string) string {
		if isComment(part) {
			return ""
		}
		return part
	}))
	items := []string{bare}
	if strings.HasPrefix(bare, "[") && strings.HasSuffix(bare, "]") {
		items = strings.Split(bare[1:len(bare)-1], ",")
	}
	for i, item := range items {
		items[i] = Unquote(item)
		if strings.ContainsAny(items[i], `"'`) {
			return nil, errors.New(`the quotes do not match; write "text", or ["a", "b"] for a list`)
		}
	}
	if bare == "" {
		return nil, errors.New("has no value; give one, or remove the line")
	}
	return items, nil
}

// flatten turns a TOML value into text. It leaves floats and dates to the
// caller, which takes them as they were written.
func flatten(value any) ([]string, bool) {
	switch v := value.(type) {
	case string, bool, int64:
		return []string{fmt.Sprint(v)}, true
	case []any:
		texts := []string{}
		for _, item := range v {
			more, ok := flatten(item)
			if !ok {
				return nil, false
			}
			texts = append(texts, more...)
		}
		return texts, true
	}
	return nil, false
}

// Shown returns the settings that are set, with secrets hidden, as strings,
// numbers, booleans and lists for a TOML or JSON encoder.
func (s Settings) Shown() map[string]any {
	shown := map[string]any{}
	for _, one := range s {
		texts := one.Value.format()
		if len(texts) == 0 {
			continue
		}
		if one.Hide != nil {
			for i, text := range texts {
				texts[i] = one.Hide(text)
			}
		}
		switch one.Value.shape {
		case shapeList:
			shown[one.Key] = texts
		case shapeBool:
			shown[one.Key] = texts[0] == "true"
		case shapeNumber:
			shown[one.Key], _ = strconv.Atoi(texts[0])
		default:
			shown[one.Key] = texts[0]
		}
	}
	return shown
}
