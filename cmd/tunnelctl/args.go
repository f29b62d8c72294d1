package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tunnelctl/tunnelctl/internal/config"
)

// arguments accepts the named arguments, of which the first few are required.
// Its errors repeat none, since one may be an invite.
func arguments(required int, names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		verb := strings.TrimPrefix(cmd.CommandPath(), cmd.Root().Name()+" ")
		switch {
		case len(args) < required:
			return fmt.Errorf("%s needs %s", verb, strings.Join(names[:required], " and "))
		case len(args) > 0 && len(names) == 0:
			return fmt.Errorf("%s takes no arguments, only flags", verb)
		case len(args) > len(names):
			return fmt.Errorf("%s takes %s, but got %d arguments", verb, strings.Join(names, " and "), len(args))
		case slices.Contains(args, ""): // an unset shell variable must not mean "the last tunnel"
			return fmt.Errorf("%s is empty", names[slices.Index(args, "")])
		}
		return nil
	}
}

// argument returns an optional argument, or "".
func argument(args []string, i int) string {
	if i < len(args) {
		return args[i]
	}
	return ""
}

// joinSwitches reads "--pacing off" as "--pacing=off". Otherwise it would turn
// pacing on, and leave "off" as an argument.
func joinSwitches(root *cobra.Command, args []string) []string {
	cmd, _, err := root.Find(args)
	if err != nil {
		return args
	}
	joined := slices.Clone(args)
	for i := 0; i+1 < len(joined) && joined[i] != "--"; i++ {
		name, isFlag := strings.CutPrefix(joined[i], "--")
		on, err := config.ParseBool(joined[i+1])
		if flag := cmd.Flags().Lookup(name); isFlag && flag != nil && flag.Value.Type() == "bool" && err == nil {
			joined = slices.Replace(joined, i, i+2, fmt.Sprintf("--%s=%t", name, on))
		}
	}
	return joined
}
