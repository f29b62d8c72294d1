package display

import (
	"cmp"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

const labelWidth = 11

// Style is what an output can show. The zero Style is plain text, for a pipe.
type Style struct {
	Screen        bool // it has a cursor that can be moved
	Colour        bool
	ASCII         bool // its locale is not UTF-8
	Width, Height int  // 0 if unknown
}

// StyleOf looks at w and the environment.
func StyleOf(w io.Writer) Style {
	locale := strings.ToUpper(cmp.Or(os.Getenv("LC_ALL"), os.Getenv("LC_CTYPE"), os.Getenv("LANG"), "UTF"))
	style := Style{ASCII: !strings.Contains(locale, "UTF")}
	if f, ok := w.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		style.Screen = os.Getenv("TERM") != "dumb"
		style.Colour = style.Screen && os.Getenv("NO_COLOR") == ""
		style.Width, style.Height, _ = term.GetSize(int(f.Fd()))
	}
	return style
}

// Fold breaks the lines of text that are too long for a terminal. The first
// indent bytes of such a line are a label, under which the rest hangs.
func (s Style) Fold(text string, indent int) string {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		if len(line) > max(s.Width, indent) {
			lines[i] = line[:indent] + strings.Join(wrap(line[indent:], s.Width-indent), "\n"+strings.Repeat(" ", indent))
		}
	}
	return strings.Join(lines, "\n")
}

// colour is a parameter of ECMA-48's SGR sequence.
type colour string

const (
	plain  colour = ""
	dim    colour = "2"
	red    colour = "31"
	green  colour = "32"
	yellow colour = "33"
	cyan   colour = "36"
)

func (s Style) paint(c colour, text string) string {
	if !s.Colour || c == plain {
		return text
	}
	return "\x1b[" + string(c) + "m" + text + "\x1b[0m"
}
