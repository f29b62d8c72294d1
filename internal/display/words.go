package display

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// join joins the parts that are not empty.
func join(separator string, parts ...string) string {
	return strings.Join(slices.DeleteFunc(slices.Clone(parts), func(s string) bool { return s == "" }), separator)
}

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

func measured(figure *float64, format func(float64) string, suffix string) string {
	if figure == nil {
		return ""
	}
	return format(*figure) + suffix
}

func list[T netip.Addr | netip.Prefix](items []T) string {
	var words []string
	for _, item := range items[:min(len(items), maxListed)] {
		word := fmt.Sprint(item)
		if prefix, ok := any(item).(netip.Prefix); ok && prefix.IsSingleIP() {
			word = prefix.Addr().String()
		}
		words = append(words, word)
	}
	return strings.Join(words, ", ") + when(len(items) > maxListed, fmt.Sprintf(" and %d more", len(items)-maxListed))
}

func count(n uint64, noun string) string { return fmt.Sprint(n, " ", noun, when(n != 1, "s")) }

func times(n int) string {
	if n == 1 {
		return "once"
	}
	return fmt.Sprint(n, " times")
}

// short keeps one decimal of a small number and none of a large one.
func short(x float64) string {
	if x >= 9.95 {
		return fmt.Sprintf("%.0f", x)
	}
	return strings.TrimSuffix(fmt.Sprintf("%.1f", x), ".0")
}

func scaled(x float64, unit string) string {
	prefixes := []string{"", "k", "M", "G", "T"}
	for x >= 999.5 && len(prefixes) > 1 {
		x, prefixes = x/1000, prefixes[1:]
	}
	return short(x) + " " + prefixes[0] + unit
}

func size(bytes uint64) string          { return scaled(float64(bytes), "B") }
func rate(bitsPerSecond float64) string { return scaled(bitsPerSecond, "bit/s") }
func millis(ms float64) string          { return short(ms) + " ms" }
func percent(fraction float64) string   { return short(100*fraction) + "%" }

func duration(d time.Duration) string {
	seconds := int(max(d, 0) / time.Second)
	switch minutes, hours := seconds/60, seconds/3600; {
	case minutes == 0:
		return fmt.Sprintf("%d s", seconds)
	case hours == 0:
		return fmt.Sprintf("%d min", minutes)
	case hours < 48:
		return fmt.Sprintf("%d h %d min", hours, minutes%60)
	default:
		return fmt.Sprintf("%d days", hours/24)
	}
}

// wrap breaks text at spaces into lines of at most width characters, if width leaves room.
func wrap(text string, width int) []string {
	if width < 20 {
		return []string{text}
	}
	var lines []string
	for word := range strings.FieldsSeq(text) {
		if last := len(lines) - 1; last >= 0 && utf8.RuneCountInString(lines[last]+word) < width {
			lines[last] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return lines
}
