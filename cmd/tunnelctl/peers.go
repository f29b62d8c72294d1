package main

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/control"
	"github.com/tunnelctl/tunnelctl/internal/serve"
	"github.com/tunnelctl/tunnelctl/proxy"
)

func peersCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "peers",
		Short: "Show who is connected to the proxy",
		Long:  "Show who is connected to the proxy, with addresses, traffic and path figures.\nDOWN is towards the client, and LOSS is on the way down, before repair.",
		Args:  arguments(0),
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		peers, err := serve.Peers(cmd.Context(), a.dial(control.RoleProxy))
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), peers)
		}
		return printPeers(cmd.OutOrStdout(), peers, time.Now())
	}
	return cmd
}

func printPeers(w io.Writer, peers []proxy.Peer, now time.Time) error {
	if len(peers) == 0 {
		_, err := fmt.Fprintln(w, "Nobody is connected.")
		return err
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NAME\tADDRESSES\tFROM\tVIA\tFOR\tDOWN\tUP\tRTT\tLOSS\tRETX\tMTU")
	for _, p := range peers {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\t%d\t%d\n",
			config.Printable(p.Name), prefixCell(slices.Concat(p.Addresses, p.Advertised)), p.Remote, p.Transport,
			now.Sub(p.Since).Round(time.Second), bytesCell(p.TxBytes), bytesCell(p.RxBytes),
			figureCell(p.RTT1, 1, " ms"), figureCell(p.Loss, 100, "%"), p.RetxLimit, p.MTU)
	}
	for _, p := range peers {
		for _, warning := range p.Warnings {
			fmt.Fprintln(table, config.Printable(p.Name+": "+warning))
		}
	}
	return table.Flush()
}

func prefixCell(prefixes []netip.Prefix) string {
	var texts []string
	for _, p := range prefixes {
		if p.IsSingleIP() {
			texts = append(texts, p.Addr().String())
		} else {
			texts = append(texts, p.String())
		}
	}
	return cmp.Or(strings.Join(texts, ","), "-")
}

func figureCell(figure *float64, scale float64, unit string) string {
	if figure == nil {
		return "-"
	}
	return fmt.Sprintf("%.1f%s", *figure*scale, unit)
}

func bytesCell(n uint64) string {
	size, units := float64(n), []string{"B", "kB", "MB", "GB", "TB", "PB", "EB"}
	for ; size >= 999.5; size /= 1000 {
		units = units[1:]
	}
	return fmt.Sprintf("%.3g %s", size, units[0])
}
