package roster

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// ParseExpiry reads when an invite ends: after a time such as 12h or 30d, at the
// start of a date in now's zone, at an RFC 3339 instant, or "never", which is zero.
func ParseExpiry(text string, now time.Time) (time.Time, error) {
	lower := strings.ToLower(strings.ReplaceAll(text, " ", ""))
	if lower == "never" {
		return time.Time{}, nil
	}
	var end time.Time
	if d, err := time.ParseDuration(lower); err == nil {
		end = now.Add(d)
	} else if days, err := strconv.ParseUint(strings.TrimSuffix(lower, "d"), 10, 16); err == nil && strings.HasSuffix(lower, "d") {
		end = now.AddDate(0, 0, int(days))
	} else if end, err = time.ParseInLocation(time.DateOnly, lower, now.Location()); err != nil {
		if end, err = time.Parse(time.RFC3339, strings.ToUpper(lower)); err != nil {
			return time.Time{}, fmt.Errorf("%.40q is not a time such as 12h or 30d, a date such as 2031-12-31, or never", text)
		}
	}
	if !end.After(now) || end.UTC().Year() > 9999 {
		return time.Time{}, fmt.Errorf("%.40q is in the past, or too far ahead", text)
	}
	return end.UTC(), nil
}
