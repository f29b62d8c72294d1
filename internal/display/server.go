package display

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/roster"
	server "github.com/tunnelctl/tunnelctl/proxy"
)

// Peers lists a proxy's tunnels, and then their warnings. Where the table
// would not fit the terminal, it has one address for each.
func Peers(peers []server.Peer, now time.Time, style Style) string {
	if len(peers) == 0 {
		return "Nobody is connected.\n"
	}
	rows := [][]string{{"NAME", "ADDRESSES", "FROM", "VIA", "FOR", "DOWN", "UP", "RTT", "LOSS", "RETX", "MTU"}}
	var warnings strings.Builder
	for _, p := range peers {
		rows = append(rows, []string{
			p.Name, list(slices.Concat(p.Addresses, p.Advertised)), p.Remote.String(), p.Transport, duration(now.Sub(p.Since)),
			size(p.TxBytes), size(p.RxBytes), measured(p.RTT1, millis, ""), measured(p.Loss, percent, ""), fmt.Sprint(p.RetxLimit), fmt.Sprint(p.MTU),
		})
		for _, warning := range p.Warnings {
			fmt.Fprintln(&warnings, config.Printable(p.Name+": "+warning))
		}
	}
	text := columns(rows)
	if heading, _, _ := strings.Cut(text, "\n"); style.Width > 0 && len(heading) > style.Width {
		for i, row := range rows {
			row[1], _, _ = strings.Cut(row[1], ",")
			rows[i] = slices.Delete(row, 2, 3)
		}
		rows[0][1] = "ADDRESS"
		text = columns(rows) + style.paint(dim, "A wider terminal, or --json, shows all addresses.") + "\n"
	}
	return text + style.Fold(warnings.String(), 0)
}

// Users lists a proxy's users, with times in now's zone.
func Users(users []roster.User, now time.Time) string {
	if len(users) == 0 {
		return "No users. Add one with `tunnelctl invite add NAME --endpoint HOST:PORT`.\n"
	}
	date := func(t time.Time) string { return when(!t.IsZero(), t.In(now.Location()).Format("2006-01-02 15:04")) }
	rows := [][]string{{"NAME", "CREATED", "EXPIRES", "GRANTS"}}
	for _, u := range users {
		rows = append(rows, []string{u.Name, date(u.Created), cmp.Or(when(u.Expired(now), "expired"), date(u.Expires), "never"), list(u.Grants)})
	}
	return columns(rows)
}

func columns(rows [][]string) string {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i, cell := range row {
			row[i] = cmp.Or(config.Printable(cell), "-")
		}
		fmt.Fprintln(w, strings.Join(row, "\t"))
	}
	_ = w.Flush() // into memory
	return text.String()
}
