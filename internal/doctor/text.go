package doctor

import (
	"fmt"
	"slices"
	"strings"
)

// DetailColumn is where a Line's detail begins.
const DetailColumn = 22

// Line is a finding as a row of a table.
func (f Finding) Line() string {
	result := string(f.Result)
	if f.Result == failed {
		result = "FAILED"
	}
	return fmt.Sprintf("%-*s%s\n", DetailColumn, fmt.Sprintf("%-8s %s", result, f.Check), f.Detail)
}

// Advice is what follows the table: the remedy for the first failure or, if there is none, for each warning.
func (r Report) Advice() string {
	var text strings.Builder
	var given []Cause
	for _, f := range r.Checks {
		if f.Cause == degraded && given != nil {
			break // the client's warning is likely about the same thing
		}
		if f.Cause != "" && !slices.Contains(given, f.Cause) && (r.OK || f.Cause == r.Cause || f.Cause == inTheWay) {
			given = append(given, f.Cause)
			fmt.Fprintf(&text, "\n%s: %s\n", f.Cause, f.Remedy)
		}
	}
	if given == nil {
		return "\nNothing is wrong.\n"
	}
	return text.String()
}
