package main

import (
	"cmp"
	"os"

	"github.com/spf13/cobra"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/control"
	"github.com/tunnelctl/tunnelctl/internal/daemon"
)

func daemonCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "daemon",
		Short: "Run the client as a service, for systemd or launchd",
		Long: `Run the client as a service, for systemd or launchd. It waits for "up", and
brings back the tunnel that was up when it last stopped.`,
		Args: arguments(0),
	}
	operator := cmd.Flags().String("operator", "", "let `USER` change the tunnel without sudo (or $TUNNELCTL_OPERATOR)")
	onDemand := cmd.Flags().Bool(daemon.OnDemandFlag, false, "serve the \"up\" that is on standard input, and end with its tunnel")
	cmd.Flags().Lookup(daemon.OnDemandFlag).Hidden = true
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		tuneClient()
		options := a.daemon().Options
		if *onDemand {
			options.Logger = newLogger(daemon.CappedLog{File: os.Stderr}, a.verbose)
			return daemon.RunOnDemand(cmd.Context(), options, os.Stdin)
		}
		return daemon.Run(cmd.Context(), options, cmp.Or(*operator, os.Getenv("TUNNELCTL_OPERATOR")))
	}
	return cmd
}

// daemon is the way to this user's client, and to the system's unless a socket was chosen.
func (a *app) daemon() daemon.Remote {
	own := *a
	if os.Geteuid() != 0 && a.chosenStateDir() == "" {
		own.stateDirFlag = config.WritableStateDir()
	}
	r := daemon.Remote{Options: daemon.Options{StateDir: own.stateDir(), Socket: own.listenSocket(control.RoleClient), Logger: a.log}}
	if os.Geteuid() != 0 && a.chosenSocket() == "" {
		r.System = config.SystemSocket(string(control.RoleClient))
	}
	return r
}
