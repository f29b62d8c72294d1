package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tunnelctl/tunnelctl/internal/demo"
	"github.com/tunnelctl/tunnelctl/internal/display"
)

func demoCommand(a *app) *cobra.Command {
	var options demo.Options
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Show the whole product on this machine, with no set-up",
		Long: `Run the real client and proxy over an emulated lossy link, and download through
their tunnel with the extensions off and then on. It takes about 20 seconds.

As root on Linux it uses TUN devices in network namespaces of its own, and
otherwise gVisor. It sends nothing to any real network and leaves nothing behind.`,
		Args: arguments(0),
	}
	cmd.Flags().BoolVar(&options.Userspace, "userspace", false, "use gVisor even as root")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if options.Out = cmd.OutOrStdout(); *asJSON {
			options.Out = cmd.ErrOrStderr()
		}
		options.Screen = display.StyleOf(options.Out).Screen
		if a.verbose {
			options.Logger = a.log
		}
		result, err := demo.Run(cmd.Context(), options)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), result)
		}
		_, err = fmt.Fprint(cmd.OutOrStdout(), result)
		return err
	}
	return cmd
}
