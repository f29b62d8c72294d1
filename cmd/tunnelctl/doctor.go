package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tunnelctl/tunnelctl/internal/display"
	"github.com/tunnelctl/tunnelctl/internal/doctor"
	"github.com/tunnelctl/tunnelctl/internal/profile"
)

func doctorCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor [TARGET]",
		Short: "Find out why a tunnel does not work",
		Long: `Test privileges, TUN, the proxy's name, UDP and TCP, the clock, the certificate,
the token, extensions, MTU, routes and DNS, and say what to do about the first
that fails. The host's routes and DNS are left alone.

TARGET and the flags are those of up. With neither, the running tunnel is
examined, or else the last one. The exit code is 1 if a check fails, and 0 if
there are only warnings.`,
		Example:           "  sudo tunnelctl doctor laptop.invite",
		Args:              arguments(0, "TARGET"),
		ValidArgsFunction: a.completeProfiles(cobra.ShellCompDirectiveDefault),
	}
	asJSON := jsonFlag(cmd)
	flags := profile.AddFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx, out := cmd.Context(), cmd.OutOrStdout()
		request, err := profile.Read(argument(args, 0), cmd.InOrStdin(), flags)
		if err != nil {
			return err
		}
		status, err := a.daemon().Status(ctx)
		if err != nil {
			return err
		}
		subject, err := doctor.Choose(request, profile.Store{Dir: a.daemon().StateDir}, status.Status)
		if err != nil {
			return err
		}
		style := display.StyleOf(out)
		report, err := doctor.Run(ctx, subject, func(f doctor.Finding) {
			if !*asJSON {
				fmt.Fprint(out, style.Fold(f.Line(), doctor.DetailColumn))
			}
		})
		switch {
		case err != nil:
		case *asJSON:
			err = printJSON(out, report)
		default:
			_, err = fmt.Fprint(out, style.Fold(report.Advice(), 0))
		}
		if err == nil && !report.OK {
			err = errors.New("a check failed: " + string(report.Cause))
		}
		return err
	}
	return cmd
}
