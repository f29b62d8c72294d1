package main

import (
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/tunnelctl/tunnelctl/internal/control"
	"github.com/tunnelctl/tunnelctl/internal/display"
	"github.com/tunnelctl/tunnelctl/internal/serve"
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
		_, err = io.WriteString(cmd.OutOrStdout(), display.Peers(peers, time.Now(), display.StyleOf(cmd.OutOrStdout())))
		return err
	}
	return cmd
}
