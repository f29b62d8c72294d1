package main

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/profile"
	"github.com/tunnelctl/tunnelctl/internal/serve"
)

var update = flag.Bool("update", false, "write docs/reference.md in place of checking it")

const (
	referenceFile = "../../docs/reference.md"
	regenerate    = "go test ./cmd/tunnelctl -run TestReference -update"
)

// The man pages are made from the same file, one from each "##" section; see packaging/man.go.
func TestReferenceIsCurrent(t *testing.T) {
	want := reference()
	if *update {
		if err := os.WriteFile(referenceFile, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	got, err := os.ReadFile(referenceFile)
	if err != nil || string(got) != want {
		t.Fatalf("docs/reference.md is stale (read error: %v); run: %s", err, regenerate)
	}
}

func TestExampleFilesNameRealKeys(t *testing.T) {
	commentedKey := regexp.MustCompile(`(?m)^#([a-z].*=.*)$`)
	for name, keys := range map[string]func() config.Settings{"profile.toml": profile.Keys, "proxy.toml": serve.Keys} {
		text, err := config.ReadText("../../packaging/examples/" + name)
		if err != nil {
			t.Fatal(err)
		}
		enabled := commentedKey.ReplaceAllString(text, "$1")
		if enabled == text {
			t.Errorf("%s has no setting to enable", name)
		}
		for _, text := range []string{text, enabled} {
			if _, err := keys().ParseText(text, name, "/"); err != nil {
				t.Error(err)
			}
		}
	}
}

func reference() string {
	root := rootCommand(new(app))
	addBuiltIns(root)
	finish(root)
	var page strings.Builder
	fmt.Fprintf(&page, "# Reference\n\nEvery command and flag, the [Profile keys](#profile-keys) and the [Proxy keys](#proxy-keys).\n"+
		"Generated from the code by `%s`; do not edit.\n", regenerate)
	writeCommand(&page, root, commandsByFlags{})
	writeKeys(&page, "Profile keys", "The settings of a client's tunnel.", "tunnelctl up FILE", profile.Keys())
	writeKeys(&page, "Proxy keys", "The settings of a proxy.", "tunnelctl serve --config FILE", serve.Keys())
	return page.String()
}

// commandsByFlags remembers which command first showed the flags of a whole profile.
type commandsByFlags map[string]*cobra.Command

func link(cmd *cobra.Command) string {
	return fmt.Sprintf("[%s](#%s)", cmd.CommandPath(), strings.ReplaceAll(cmd.CommandPath(), " ", "-"))
}

func writeCommand(page *strings.Builder, cmd *cobra.Command, shown commandsByFlags) {
	subs := slices.DeleteFunc(slices.Clone(cmd.Commands()), func(c *cobra.Command) bool { return !c.IsAvailableCommand() })
	usage, long := strings.TrimSuffix(cmd.UseLine(), " [flags]"), strings.TrimSpace(cmd.Long)
	if cmd.Name() == "completion" { // cobra's own, with a long help for each shell
		usage, long, subs = usage+" bash|zsh|fish|powershell", "The packages install these. `tunnelctl completion SHELL --help` says how to do it by hand.", nil
	} else if len(subs) > 0 {
		usage += " COMMAND"
	}
	fmt.Fprintf(page, "\n## %s\n\n%s.\n\n    %s [flags]\n", cmd.CommandPath(), cmd.Short, usage)
	if long != "" && long != cmd.Short+"." {
		fmt.Fprintf(page, "\n### Description\n\n%s\n", long)
	}
	if len(subs) > 0 {
		page.WriteString("\n### Commands\n\n| Command | Purpose |\n|---|---|\n")
		for _, sub := range subs {
			fmt.Fprintf(page, "| %s | %s |\n", link(sub), cell(sub.Short))
		}
	}
	writeFlags(page, cmd, shown)
	if cmd.Example != "" {
		fmt.Fprintf(page, "\n### Examples\n\n  %s\n", strings.ReplaceAll(cmd.Example, "\n", "\n  "))
	}
	if !cmd.HasParent() {
		fmt.Fprintf(page, "\nEvery command takes these flags, but for `--version`. Results go to standard output, and logs to standard error.\n"+
			"The exit code is 0 for success, %d for failure and %d for bad usage or configuration.\n", exitFailure, exitUsage)
	}
	for _, sub := range subs {
		writeCommand(page, sub, shown)
	}
}

func writeFlags(page *strings.Builder, cmd *cobra.Command, shown commandsByFlags) {
	var own, all, shared strings.Builder
	keys := profile.Keys()
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		if f.Hidden || f.Name == "help" {
			return
		}
		all.WriteString(flagRow(f))
		if slices.ContainsFunc(keys, func(s config.Setting) bool { return s.Key == f.Name }) {
			shared.WriteString(flagRow(f))
		} else {
			own.WriteString(flagRow(f))
		}
	})
	rows, first := all.String(), shown[shared.String()]
	if first != nil {
		rows = own.String()
	} else if shared.Len() > 0 {
		shown[shared.String()] = cmd
	}
	if all.Len() > 0 {
		page.WriteString("\n### Flags\n")
	}
	if rows != "" {
		page.WriteString("\n| Flag | Meaning |\n|---|---|\n" + rows)
	}
	if first != nil {
		fmt.Fprintf(page, "\nIt takes the tunnel's settings as %s does.\n", link(first))
	}
}

func flagRow(f *pflag.Flag) string {
	arg, usage := pflag.UnquoteUsage(f)
	name := strings.TrimSpace("--" + f.Name + " " + arg)
	if f.Shorthand != "" {
		name = "-" + f.Shorthand + ", " + name
	}
	return fmt.Sprintf("| `%s` | %s |\n", cell(name), cell(usage+withDefault(f.DefValue)))
}

func withDefault(value string) string {
	if slices.Contains([]string{"", "false", "0", "0s", "[]"}, value) {
		return ""
	}
	return " (default `" + value + "`)"
}

func cell(text string) string { return strings.NewReplacer("|", `\|`, "\n", " ").Replace(text) }

func writeKeys(page *strings.Builder, title, summary, reader string, keys config.Settings) {
	fmt.Fprintf(page, "\n## %s\n\n%s\n\n`%s` reads a TOML file of `key = value` lines, with no sections. A flag of the same name\n"+
		"overrides a key. Write a list as `[\"a\", \"b\"]`. A relative path starts from the file's folder.\n"+
		"A key marked *live* can change while it runs, and one marked *no flag* belongs in the file alone.\n\n"+
		"### Keys\n\n| Key | Meaning |\n|---|---|\n", title, summary, reader)
	defaults := keys.Values()
	for _, s := range keys {
		meaning := s.Help + withDefault(strings.Join(defaults[s.Key], ","))
		if s.Live {
			meaning += "; *live*"
		}
		if s.FileOnly {
			meaning += "; *no flag*"
		}
		arg := s.Arg
		if arg == "" {
			arg = "true|false"
		}
		fmt.Fprintf(page, "| `%s = %s` | %s |\n", s.Key, cell(arg), cell(meaning))
	}
}
