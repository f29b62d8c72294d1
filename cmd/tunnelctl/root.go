package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/control"
	"github.com/tunnelctl/tunnelctl/internal/display"
)

// app is what every verb shares.
type app struct {
	log *slog.Logger // set once the command line has been accepted

	stateDirFlag, socketFlag string
	verbose                  bool
}

func rootCommand(a *app) *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:   "tunnelctl",
		Short: "A VPN over CONNECT-IP that makes a bad link behave like a good one",
		Long:  "tunnelctl is a VPN client and proxy over CONNECT-IP (RFC 9484). It repairs loss\non the last mile, keeps its queue short and finds its MTU.",
		Example: `  sudo tunnelctl serve                  # on a server
  sudo tunnelctl invite add laptop --endpoint vpn.example.net > laptop.invite
  sudo tunnelctl up laptop.invite       # on the laptop`,
		Version:           buildVersion(),
		SilenceErrors:     true,
		SilenceUsage:      true,
		DisableAutoGenTag: true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			if err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups()); err != nil {
				return err
			}
			a.log = newLogger(cmd.ErrOrStderr(), a.verbose)
			return nil
		},
	}
	root.Flags().Bool("version", false, "print the version")
	root.SetVersionTemplate(versionLine())
	flags := root.PersistentFlags()
	flags.StringVar(&a.stateDirFlag, "state-dir", "", "keep keys, users and profiles in `DIR` (or $TUNNELCTL_STATE_DIR)")
	flags.StringVar(&a.socketFlag, "socket", "", "use the control socket at `PATH` (or $TUNNELCTL_SOCKET)")
	flags.BoolVarP(&a.verbose, "verbose", "v", false, "log in more detail")
	cobra.AddTemplateFunc("width", func() int { return display.StyleOf(root.OutOrStdout()).Width })
	root.SetUsageTemplate(strings.ReplaceAll(root.UsageTemplate(), ".FlagUsages", ".FlagUsagesWrapped width"))
	root.SetFlagErrorFunc(explainFlagError)
	for _, group := range verbs(a) {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title})
		for _, verb := range group.verbs {
			verb.GroupID = group.title
			root.AddCommand(verb)
		}
		root.SetHelpCommandGroupID(group.title)
		root.SetCompletionCommandGroupID(group.title)
	}
	return root
}

// addBuiltIns adds cobra's own verbs, which it would otherwise do too late for
// finish. The output must be set first, since "completion" keeps it.
func addBuiltIns(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	root.InitDefaultHelpCmd()
	for _, verb := range root.Commands() {
		if verb.Name() == "help" {
			verb.Args = knownTopic
		}
	}
}

// finish gives every command the same manners.
func finish(cmd *cobra.Command) {
	if cmd.HasSubCommands() && !cmd.Runnable() {
		cmd.Args = unknownVerb
		cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	}
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if words := config.Choices(flag); words != nil {
			// This fails only for a flag that has a completion already.
			_ = cmd.RegisterFlagCompletionFunc(flag.Name, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp))
		}
	})
	for _, sub := range cmd.Commands() {
		finish(sub)
	}
}

func newLogger(w io.Writer, verbose bool) *slog.Logger {
	options := &slog.HandlerOptions{}
	if verbose {
		options.Level = slog.LevelDebug
	}
	return slog.New(slog.NewTextHandler(w, options))
}

func (a *app) stateDir() string {
	fallback := config.SystemStateDir()
	if os.Geteuid() != 0 {
		fallback = config.UserStateDir()
	}
	return cmp.Or(a.chosenStateDir(), fallback)
}

func (a *app) chosenStateDir() string {
	return cmp.Or(a.stateDirFlag, os.Getenv("TUNNELCTL_STATE_DIR"))
}

func (a *app) chosenSocket() string { return cmp.Or(a.socketFlag, os.Getenv("TUNNELCTL_SOCKET")) }

// listenSocket is where this user's client or proxy listens.
func (a *app) listenSocket(role control.Role) string {
	fallback := config.SystemSocket(string(role))
	if os.Geteuid() != 0 {
		fallback = filepath.Join(a.stateDir(), string(role)+".sock")
	}
	return cmp.Or(a.chosenSocket(), fallback)
}

// dial reaches this user's own client or proxy if that runs, and otherwise the system's.
func (a *app) dial(role control.Role) *control.Client {
	path := a.listenSocket(role)
	if system := config.SystemSocket(string(role)); a.chosenSocket() == "" && path != system && !answers(path) && answers(system) {
		path = system
	}
	return &control.Client{Path: path, Role: role}
}

func answers(socket string) bool {
	conn, err := net.Dial("unix", socket)
	if err == nil {
		conn.Close()
	}
	return err == nil
}

func jsonFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print JSON")
}

func printJSON(w io.Writer, v any) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(v)
}
