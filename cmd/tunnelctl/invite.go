package main

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/display"
	"github.com/tunnelctl/tunnelctl/internal/identity"
	"github.com/tunnelctl/tunnelctl/internal/invite"
	"github.com/tunnelctl/tunnelctl/internal/roster"
)

func inviteCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "invite",
		Short: "Add, list and revoke a proxy's users",
		Long:  "Add, list and revoke a proxy's users. This works whether or not the proxy is\nrunning, and takes effect at once.",
	}
	cmd.AddCommand(inviteAddCommand(a), inviteListCommand(a), inviteRevokeCommand(a))
	return cmd
}

func inviteAddCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add NAME",
		Short: "Add a user, and print the invite",
		Long:  "Add a user, and print one line with the endpoints, a bearer token and the\nproxy's key pin. The line is a secret, and cannot be shown again. A file that\nit is redirected to is made private (mode 0600).",
		Example: `  sudo tunnelctl invite add laptop --endpoint vpn.example.net:443 > laptop.invite
  sudo tunnelctl invite add guest --endpoint vpn.example.net --expires 7d
  sudo tunnelctl invite add branch --endpoint vpn.example.net --grant 192.168.20.0/24`,
		Args: arguments(1, "NAME"),
	}
	var (
		inv      invite.Invite
		user     roster.User
		certFile string
	)
	expiry := config.Scalar(&user.Expires,
		func(s string) (time.Time, error) { return roster.ParseExpiry(s, time.Now()) }, func(time.Time) string { return "" })
	settings := config.Settings{
		{Key: "endpoint", Arg: "HOST:PORT", Value: config.List(&inv.Endpoints, invite.ParseEndpoint, config.Text), Help: "where clients reach the proxy; required, and repeatable"},
		{Key: "expires", Arg: "WHEN", Value: expiry, Help: "end the invite after a time such as 12h or 30d, or when a date such as 2031-12-31 begins"},
		{Key: "grant", Arg: "PREFIX", Value: config.Prefixes(&user.Grants), Help: "let the user advertise this network, to join a site; repeatable"},
		{Key: "cert", Arg: "FILE", Value: config.Path(&certFile), Help: "the certificate that clients will see (default: the one last served, or the proxy's own key)"},
	}
	flags, asJSON := settings.AddFlags(cmd.Flags()), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if err := settings.Apply(flags); err != nil {
			return err
		}
		if len(inv.Endpoints) == 0 {
			return config.Errorf("say where clients reach this proxy, as in --endpoint vpn.example.net:443")
		}
		inv.Name, inv.Token = args[0], roster.NewToken()
		user.Name, user.Hash, user.Created = inv.Name, roster.HashOf(inv.Token), time.Now().UTC().Truncate(time.Second)
		if err := user.Check(); err != nil {
			return config.Errorf("%w", err)
		}
		if inv.Pin, err = identity.PinFor(a.stateDir(), certFile, inv.Endpoints); err != nil {
			return explainStateError(err)
		}
		line, err := inv.Encode()
		if err != nil {
			return config.Errorf("%w", err)
		}
		if err := roster.Add(a.stateDir(), user); err != nil {
			return explainStateError(err)
		}
		a.noteOwnState(cmd)
		if err := makePrivate(cmd.OutOrStdout()); err != nil {
			fmt.Fprintf(cmd.ErrOrStderr(), "tunnelctl: others can read the invite's file (%v); move it somewhere private\n", err)
		}
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), addedInvite(inv, line))
		} else {
			_, err = fmt.Fprintln(cmd.OutOrStdout(), line)
		}
		if err != nil { // nobody has the token, so free the name
			return errors.Join(fmt.Errorf("cannot print the invite: %w", err), roster.Revoke(a.stateDir(), user.Name))
		}
		if display.StyleOf(cmd.ErrOrStderr()).Screen && !*asJSON {
			fmt.Fprintln(cmd.ErrOrStderr(), "Added. The invite is a secret, and cannot be shown again. Copy it to the client,\nand there run `sudo tunnelctl up FILE`.")
		}
		return nil
	}
	return cmd
}

// makePrivate keeps others from reading out, if it is a file, as a shell's > makes.
func makePrivate(out io.Writer) error {
	file, ok := out.(*os.File)
	if !ok {
		return nil
	}
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Mode()&0o044 != 0 {
		return file.Chmod(0o600)
	}
	return nil
}

func addedInvite(inv invite.Invite, line string) map[string]string {
	fields := map[string]string{"invite": line, "url": invite.Template(inv.Endpoints[0]), "token": inv.Token}
	if inv.Pin != (invite.Pin{}) {
		fields["pin"] = inv.Pin.String()
	}
	return fields
}

// noteOwnState warns somebody who forgot sudo that the system's proxy is not concerned.
func (a *app) noteOwnState(cmd *cobra.Command) {
	if _, err := os.Stat(config.SystemSocket("proxy")); err == nil && a.stateDir() == config.UserStateDir() {
		fmt.Fprintf(cmd.ErrOrStderr(), "tunnelctl: these are the users in %s; for those of the system's proxy, run with sudo\n", config.Printable(a.stateDir()))
	}
}

func explainStateError(err error) error {
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("%w; run with sudo, or choose another --state-dir", err)
	}
	return err
}

// listedUser is one element of the output of "invite list --json".
type listedUser struct {
	Name    string         `json:"name"`
	Created time.Time      `json:"created"`
	Expires *time.Time     `json:"expires"`
	Expired bool           `json:"expired"`
	Grants  []netip.Prefix `json:"grants"`
}

func inviteListCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the users", Args: arguments(0)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		users, err := roster.Load(a.stateDir())
		if err != nil {
			return explainStateError(err)
		}
		a.noteOwnState(cmd)
		slices.SortFunc(users, func(a, b roster.User) int { return strings.Compare(a.Name, b.Name) })
		if !*asJSON {
			_, err := fmt.Fprint(cmd.OutOrStdout(), display.Users(users, time.Now()))
			return err
		}
		listed := []listedUser{}
		for _, u := range users {
			one := listedUser{Name: u.Name, Created: u.Created, Expired: u.Expired(time.Now()), Grants: append([]netip.Prefix{}, u.Grants...)}
			if !u.Expires.IsZero() {
				one.Expires = &u.Expires
			}
			listed = append(listed, one)
		}
		return printJSON(cmd.OutOrStdout(), listed)
	}
	return cmd
}

func inviteRevokeCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "revoke NAME",
		Short: "Remove a user, whose tunnels close within a second",
		Args:  arguments(1, "NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			a.noteOwnState(cmd)
			if err := roster.Revoke(a.stateDir(), args[0]); err != nil {
				return explainStateError(err)
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "Revoked %s.\n", config.Printable(args[0]))
			return err
		},
	}
}
