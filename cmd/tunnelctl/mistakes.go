package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tunnelctl/tunnelctl/internal/config"
)

// synonyms are what other programs call our verbs. Spelling alone would answer "connect" with "down".
var synonyms = map[string][]string{
	"up":     {"connect", "start"},
	"down":   {"disconnect", "stop"},
	"status": {"show", "info"},
	"peers":  {"clients", "who"},
	"invite": {"user", "users"},
	"add":    {"create", "new", "import"},
	"list":   {"ls"},
	"revoke": {"remove", "rm", "delete", "del"},
	"remove": {"rm", "delete", "del"},
}

func unknownVerb(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	var names []string
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() {
			names = append(names, sub.Name())
		}
	}
	nearest := config.Nearest(args[0], names)
	for _, name := range names {
		if slices.Contains(synonyms[name], strings.ToLower(args[0])) {
			nearest = name
		}
	}
	return fmt.Errorf("unknown command %.40q (the nearest is %q)", args[0], nearest)
}

// knownTopic checks the arguments of "help".
func knownTopic(help *cobra.Command, args []string) error {
	topic, rest, err := help.Root().Find(args)
	if err != nil || !topic.HasSubCommands() {
		return err
	}
	return unknownVerb(topic, rest)
}

func explainFlagError(cmd *cobra.Command, err error) error {
	if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		// pflag's own message repeats the value, which may be a secret.
		return fmt.Errorf("--%s: %w", invalid.GetFlag().Name, invalid.Unwrap())
	}
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	if letters := unknown.GetSpecifiedShortnames(); letters != "" {
		if name, _, _ := strings.Cut(letters, "="); cmd.Flags().Lookup(name) != nil {
			return fmt.Errorf("write -%s with two hyphens, as --%[1]s", name)
		}
		return err
	}
	name := unknown.GetSpecifiedName()
	if up, _, _ := cmd.Root().Find([]string{"up"}); cmd.Name() == "set" && up.Flags().Lookup(name) != nil {
		return fmt.Errorf("--%s cannot change in a running tunnel, so give it to `tunnelctl up`", name)
	}
	var names []string
	cmd.Flags().VisitAll(func(flag *pflag.Flag) { names = append(names, flag.Name) })
	return fmt.Errorf("%w (the nearest is --%s)", err, config.Nearest(name, names))
}
