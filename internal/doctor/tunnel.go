package doctor

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/tunnel"
)

// minIPv6MTU is the least that a link for IPv6 may have (RFC 8200 §5).
const minIPv6MTU = 1280

// connect opens cfg's tunnel without anything that the host, or another client, would notice.
func connect(ctx context.Context, cfg client.Config) (*client.Client, error) {
	cfg.Userspace, cfg.Interface, cfg.KillSwitch, cfg.AllowLAN = true, "", false, false
	cfg.SOCKS5, cfg.HTTPProxy, cfg.Forwards, cfg.Advertise = "", "", nil, nil
	ctx, cancel := context.WithTimeout(ctx, 4*patience)
	defer cancel()
	return client.Connect(ctx, cfg)
}

func (e *exam) admission(err error) bool {
	switch {
	case err == nil:
		e.pass(checkToken, "accepted")
	case errors.Is(err, client.ErrUnauthorized):
		e.note(failed, checkToken, badCredentials, "%v", err)
	case errors.Is(err, client.ErrUnreachable):
		e.note(failed, checkToken, unreachable, "%v", err)
	default:
		e.note(failed, checkToken, refused, "%v", err)
	}
	return err == nil
}

// extensions compares those agreed with those offered, of which none means all.
func (e *exam) extensions(s client.Status, offered []string) {
	var want tunnel.Extensions = tunnel.AllExtensions
	if len(offered) > 0 {
		want = tunnel.ExtensionsNamed(offered)
	}
	if s.Transport != client.H3 {
		want &^= tunnel.Retrans | tunnel.Feedback // TCP does their work
	}
	switch missing := want &^ tunnel.ExtensionsNamed(s.Extensions); {
	case missing != 0:
		e.note(warning, checkExtensions, noExtensions, "not agreed: %s", join(missing.Names()))
	case want == 0:
		e.pass(checkExtensions, "none was offered")
	default:
		e.pass(checkExtensions, "%s", join(s.Extensions))
	}
}

func searching(s client.Status) bool {
	return slices.Contains([]string{"base", "searching"}, s.PMTUState)
}

// settled returns the status once the search for the MTU has ended, or has had its time.
func settled(ctx context.Context, c *client.Client) client.Status {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		select {
		case <-ctx.Done():
		case <-time.After(50 * time.Millisecond):
		}
		if s := c.Status(); !searching(s) || ctx.Err() != nil {
			return s
		}
	}
}

func (e *exam) mtu(s client.Status, ceiling int) {
	switch {
	case s.MTU < minIPv6MTU:
		e.note(warning, checkMTU, smallMTU, "%d bytes, and IPv6 needs %d", s.MTU, minIPv6MTU)
	case s.MTU == ceiling:
		e.pass(checkMTU, "%d bytes, as --mtu says", s.MTU)
	case searching(s):
		e.pass(checkMTU, "%d bytes so far", s.MTU)
	default:
		e.pass(checkMTU, "%d bytes", s.MTU)
	}
}
