package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/tunnelctl/tunnelctl/internal/daemon"
	"github.com/tunnelctl/tunnelctl/internal/display"
	"github.com/tunnelctl/tunnelctl/internal/profile"
)

func upCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "up [TARGET]",
		Short: "Connect, and return once traffic flows",
		Long: `Connect, and return once traffic flows. A daemon keeps the tunnel up, and is
started if none runs.

TARGET is an invite, a file with an invite or a TOML profile, - for standard
input, a saved profile's name, or any proxy's https:// URI template. None means
the last tunnel. Flags go on top of it; each has a profile key of the same name.
Repeat a flag or use commas for a list, and turn a switch off with --NAME=off.`,
		Example: `  sudo tunnelctl up laptop.invite --allow-lan --kill-switch
  tunnelctl up laptop.invite --userspace --socks5 1080`,
		Args:              arguments(0, "TARGET"),
		ValidArgsFunction: a.completeProfiles(cobra.ShellCompDirectiveDefault),
	}
	foreground := cmd.Flags().Bool("foreground", false, "run in this process, until interrupted or told to go down")
	asJSON := jsonFlag(cmd)
	flags := profile.AddFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		request, err := profile.Read(argument(args, 0), cmd.InOrStdin(), flags)
		if err != nil {
			return err
		}
		report := func(s daemon.Status) error {
			if *asJSON {
				return printJSON(cmd.OutOrStdout(), s)
			}
			_, err := io.WriteString(cmd.OutOrStdout(), display.Connected(s))
			return err
		}
		if *foreground {
			tuneClient()
			return daemon.RunForeground(cmd.Context(), a.daemon().Options, request, func(s daemon.Status) {
				if err := report(s); err != nil {
					fmt.Fprintln(cmd.ErrOrStderr(), "tunnelctl:", err)
				}
			})
		}
		s, err := a.daemon().Up(cmd.Context(), request)
		if err != nil {
			return err
		}
		return report(s)
	}
	return cmd
}
