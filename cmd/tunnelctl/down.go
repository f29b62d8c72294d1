package main

import (
	"fmt"

	"github.com/spf13/cobra"
)

func downCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "down",
		Short: "Disconnect, and put the host back as it was",
		Long: `Disconnect, and return once the host is as it was. This also lifts the kill
switch and clears what a crash left. It is harmless when already down.`,
		Args: arguments(0),
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		wasUp, err := a.daemon().Down(cmd.Context())
		switch {
		case err != nil:
		case *asJSON:
			err = printJSON(cmd.OutOrStdout(), map[string]bool{"was_up": wasUp})
		case wasUp:
			_, err = fmt.Fprintln(cmd.OutOrStdout(), "Disconnected.")
		default:
			_, err = fmt.Fprintln(cmd.OutOrStdout(), "No tunnel was running, and nothing is left of one.")
		}
		return err
	}
	return cmd
}
