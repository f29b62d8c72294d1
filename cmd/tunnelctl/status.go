package main

import (
	"encoding/json"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/tunnelctl/tunnelctl/internal/daemon"
	"github.com/tunnelctl/tunnelctl/internal/display"
)

func statusCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show what the tunnel is doing",
		Long: `Show what the tunnel is doing. Any user may ask. The exit code is 0 whether the
tunnel is up or down; a script should read "state" from --json.`,
		Args: arguments(0),
	}
	asJSON := jsonFlag(cmd)
	watch := cmd.Flags().BoolP("watch", "w", false, "update every second, with graphs; with --json, one line each time")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, out := cmd.Context(), cmd.OutOrStdout()
		switch {
		case *watch && *asJSON:
			return display.Poll(ctx, a.daemon().Status, func(s daemon.Status) error { return json.NewEncoder(out).Encode(s) })
		case *watch:
			return display.Watch(ctx, out, a.daemon().Status)
		}
		s, err := a.daemon().Status(ctx)
		if err != nil {
			return err
		}
		return printStatus(out, s, *asJSON)
	}
	return cmd
}

func printStatus(w io.Writer, s daemon.Status, asJSON bool) error {
	if asJSON {
		return printJSON(w, s)
	}
	_, err := io.WriteString(w, display.Status(s, time.Now(), display.StyleOf(w)))
	return err
}
