package main

import (
	"github.com/spf13/cobra"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/profile"
)

func setCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set",
		Short: "Change the running tunnel without reconnecting",
		Long: `Change the running tunnel without reconnecting. What is not named stays as it
is. A list replaces the old one, and "" empties it. The change outlasts a reboot
and a plain "up", but does not alter a saved profile.`,
		Example: `  sudo tunnelctl set --retx-min 1 --mtu 1300
  sudo tunnelctl set --exclude "" --allow-lan=off`,
		Args: arguments(0),
	}
	settings := profile.AddLiveFlags(cmd.Flags())
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if len(settings) == 0 {
			return config.Errorf("nothing to change; see `tunnelctl set --help`")
		}
		s, err := a.daemon().Set(cmd.Context(), settings)
		if err != nil {
			return err
		}
		return printStatus(cmd.OutOrStdout(), s, *asJSON)
	}
	return cmd
}
