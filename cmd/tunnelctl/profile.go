package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/tunnelctl/tunnelctl/internal/daemon"
	"github.com/tunnelctl/tunnelctl/internal/display"
	"github.com/tunnelctl/tunnelctl/internal/profile"
)

func profileCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "profile",
		Short: "Save tunnels under a name, and check profile files",
		Long: `Save tunnels under a name, for "up NAME". Root and the daemon's operator share
the system's profiles; any other user has their own.`,
	}
	cmd.AddCommand(profileAddCommand(a), profileListCommand(a), profileShowCommand(a), profileCheckCommand(), profileRemoveCommand(a))
	return cmd
}

// profiles are those in --state-dir if it is given, and otherwise those that "up" would find.
func (a *app) profiles(cmd *cobra.Command) daemon.Profiles {
	if dir := a.chosenStateDir(); dir != "" {
		return profile.Store{Dir: dir}
	}
	return a.daemon().Profiles(cmd.Context())
}

func profileAddCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add NAME TARGET",
		Short: "Save an invite, file or URL, with any flags of up",
		Long: `Save an invite, file or URL, with any flags of "up". The contents of the files
that it names are saved too, so those files can then be deleted.`,
		Example: "  sudo tunnelctl profile add work laptop.invite --allow-lan",
		Args:    arguments(2, "NAME", "TARGET"),
	}
	replace := cmd.Flags().Bool("replace", false, "overwrite a profile of that name")
	flags := profile.AddFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		p, err := profile.ReadWhole(args[1], cmd.InOrStdin(), flags)
		if err != nil {
			return err
		}
		if err := a.profiles(cmd).Add(args[0], p, *replace); err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Saved. Connect with `tunnelctl up %s`.\n", args[0])
		return err
	}
	return cmd
}

func profileListCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the saved profiles", Args: arguments(0)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		list, err := a.profiles(cmd).List()
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), list)
		}
		_, err = io.WriteString(cmd.OutOrStdout(), display.Profiles(list))
		return err
	}
	return cmd
}

func profileShowCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use: "show NAME", Short: "Print a saved profile, secrets hidden", Args: arguments(1, "NAME"),
		ValidArgsFunction: a.completeProfiles(cobra.ShellCompDirectiveNoFileComp),
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		shown, err := a.profiles(cmd).Show(args[0])
		if err != nil {
			return err
		}
		return printProfile(cmd.OutOrStdout(), shown, *asJSON)
	}
	return cmd
}

func profileCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "check FILE", Short: "Print what a profile or invite file means, secrets hidden", Args: arguments(1, "FILE"),
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		p, err := profile.ReadWhole(args[0], cmd.InOrStdin(), nil)
		if err != nil {
			return err
		}
		shown, err := p.Shown()
		if err != nil {
			return err
		}
		return printProfile(cmd.OutOrStdout(), shown, *asJSON)
	}
	return cmd
}

func profileRemoveCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "remove NAME", Short: "Delete a saved profile", Args: arguments(1, "NAME"),
		ValidArgsFunction: a.completeProfiles(cobra.ShellCompDirectiveNoFileComp),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := a.profiles(cmd).Remove(args[0]); err != nil {
				return err
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "Removed %s.\n", args[0])
			return err
		},
	}
}

func printProfile(w io.Writer, shown profile.Shown, asJSON bool) error {
	if asJSON {
		return printJSON(w, shown)
	}
	_, err := io.WriteString(w, display.Profile(shown))
	return err
}

func (a *app) completeProfiles(others cobra.ShellCompDirective) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		list, _ := a.profiles(cmd).List() // a shell has no use for the error
		for _, p := range list {
			names = append(names, p.Name)
		}
		return names, others
	}
}
