package display

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/profile"
)

// Profile returns a profile in the form of its file, in the order of the reference.
func Profile(shown profile.Shown) string {
	var text strings.Builder
	for _, setting := range profile.Keys() {
		if value, ok := shown[setting.Key]; ok {
			fmt.Fprintf(&text, "%s = %s\n", setting.Key, literal(value))
		}
	}
	return text.String()
}

// literal writes a value, which may have been through JSON.
func literal(value any) string {
	switch v := value.(type) {
	case string:
		return strconv.Quote(v)
	case []string:
		return literals(v)
	case []any:
		return literals(v)
	}
	return fmt.Sprint(value)
}

func literals[T any](values []T) string {
	var items []string
	for _, value := range values {
		items = append(items, literal(value))
	}
	return "[" + strings.Join(items, ", ") + "]"
}

// Profiles returns the table of saved profiles.
func Profiles(list []profile.Summary) string {
	if len(list) == 0 {
		return "No saved profiles. Save one with `tunnelctl profile add NAME FILE`.\n"
	}
	width := len("NAME")
	for _, p := range list {
		width = max(width, len(p.Name))
	}
	var text strings.Builder
	fmt.Fprintf(&text, "%-*s  PROXY\n", width, "NAME")
	for _, p := range list {
		fmt.Fprintf(&text, "%-*s  %s\n", width, p.Name, config.Printable(strings.Join(p.Endpoints, ", ")+p.Error))
	}
	return text.String()
}
