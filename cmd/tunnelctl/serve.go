package main

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/tunnelctl/tunnelctl/internal/control"
	"github.com/tunnelctl/tunnelctl/internal/serve"
)

func serveCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run a proxy",
		Long: `Run a proxy over HTTP/3, HTTP/2 and HTTP/1.1, all on one port. Only holders of
an invite get in. SIGHUP reads the --config file again; SIGTERM lets busy tunnels
finish, and puts the host back as it was.`,
		Example: `  sudo tunnelctl serve
  sudo tunnelctl serve --route 10.0.0.0/8 --dns 10.0.0.53 --dns-domain corp.example
  tunnelctl serve --userspace --listen :8443`,
		Args: arguments(0),
	}
	file := cmd.Flags().String("config", "", "read settings from the TOML `FILE`, whose keys are these flags; a flag overrides its key")
	flags := serve.Keys().AddFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		tuneProxy()
		reload := make(chan os.Signal, 1)
		signal.Ignore(syscall.SIGHUP) // takes it from main, which would stop
		signal.Notify(reload, syscall.SIGHUP)
		defer signal.Stop(reload)
		service := serve.Service{
			File: *file, Flags: flags, StateDir: a.stateDir(), Socket: a.listenSocket(control.RoleProxy), Log: a.log, Reload: reload,
		}
		return service.Run(cmd.Context())
	}
	return cmd
}
