package platform

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
)

const (
	pfctl = "/sbin/pfctl"
	// maxPeers bounds the proxies and resolvers that pf lets this process reach.
	maxPeers = 64
)

var pfTokenPattern = regexp.MustCompile(`Token : (\d+)`)

// macFirewall keeps what a plan claims off every interface but the tunnel.
type macFirewall struct {
	sys macSystem

	anchor  string // empty while pf is not in use
	enabled bool   // pf was last seen to be on, and to evaluate the anchor
	device  string
	fenced  []netip.Prefix
	peers   []netip.AddrPort // oldest first

	loaded, listing string // the rules as we gave them, and as pfctl then showed them
	// deadMan empties the anchor if this process dies.
	deadMan heldProgram
}

func (f *macFirewall) rules() string {
	var b strings.Builder
	b.WriteString("table <fenced> {")
	for _, p := range f.fenced {
		if p.Bits() == 0 { // which a table cannot hold
			low, high := halves(p)
			fmt.Fprint(&b, " ", low, " ", high)
		} else {
			fmt.Fprint(&b, " ", p)
		}
	}
	b.WriteString(" }\n")
	pass := func(format string, args ...any) { fmt.Fprintf(&b, "pass out quick "+format+" no state\n", args...) }
	pass("on lo0 to <fenced>")
	if f.device != "" {
		pass("on %s to <fenced>", f.device)
	}
	for _, peer := range f.peers {
		pass("proto { tcp udp } to %s port %d user root", peer.Addr().WithZone(""), peer.Port())
	}
	pass("inet proto udp from any port 68 to any port 67")
	pass("inet6 proto udp from any port 546 to any port 547")
	for _, kind := range neighbourTypes {
		pass("inet6 proto ipv6-icmp icmp6-type %d allow-opts", kind)
	}
	b.WriteString("block return out quick to <fenced>\n")
	return b.String()
}

func (f *macFirewall) show() string {
	listing, _ := f.sys.run("", pfctl, "-a", f.anchor, "-s", "rules")
	return listing
}

func (f *macFirewall) load() error {
	rules := f.rules()
	if rules == f.loaded {
		return nil
	}
	if _, err := f.sys.run(rules, pfctl, "-a", f.anchor, "-f", "-"); err != nil {
		return err
	}
	f.loaded, f.listing = rules, f.show()
	return nil
}

// admit lets this process reach a peer.
func (f *macFirewall) admit(peer netip.AddrPort) error {
	if !slices.Contains(f.peers, peer) {
		f.peers = append(f.peers[max(0, len(f.peers)+1-maxPeers):], peer)
	}
	if f.anchor == "" {
		return nil
	}
	return f.load()
}

func (f *macFirewall) apply(j *journal, s ClientState, want plan, p *pass) error {
	f.device, f.fenced = s.Interface, want.fenced()
	if len(f.fenced) == 0 {
		return errors.Join(f.undo(j), j.save())
	}
	// The stock pf.conf evaluates every anchor under com.apple.
	j.Anchor, j.KillSwitch = fmt.Sprint("com.apple/250.tunnelctl-", j.slot()), s.KillSwitch
	if err := j.save(); err != nil {
		return err
	}
	f.anchor = j.Anchor
	if s.KillSwitch {
		f.disarm()
	} else if f.deadMan == nil {
		var err error
		if f.deadMan, err = f.sys.hold("/bin/sh", "-c", `read line; exec "$@"`, "sh", pfctl, "-a", f.anchor, "-F", "rules"); err != nil {
			return err
		}
	}
	if p.distrust && f.show() != f.listing {
		p.note("firewall")
		f.loaded = ""
	}
	if err := f.load(); err != nil || f.enabled && !p.distrust {
		return err
	}
	err := f.enable(j, p)
	f.enabled = err == nil
	return err
}

// enable takes a reference on pf, which stays on while any program holds one.
func (f *macFirewall) enable(j *journal, p *pass) error {
	if info, _ := f.sys.run("", pfctl, "-s", "info"); j.PFToken == "" || !strings.Contains(info, "Status: Enabled") {
		p.note("firewall")
		out, err := f.sys.run("", pfctl, "-E")
		token := pfTokenPattern.FindStringSubmatch(out)
		if token == nil {
			return errors.Join(errors.New("pf cannot be turned on"), err)
		}
		j.PFToken = token[1]
		if err := j.save(); err != nil {
			return err
		}
	}
	if main, _ := f.sys.run("", pfctl, "-s", "rules"); !slices.ContainsFunc(strings.Split(main, "\n"), func(rule string) bool {
		return strings.HasPrefix(rule, `anchor "com.apple/*"`)
	}) {
		return errors.New(`pf's main rules lack the line anchor "com.apple/*": put it in /etc/pf.conf, and run: sudo pfctl -f /etc/pf.conf`)
	}
	return nil
}

// inherit takes over a kill switch that an earlier process left, so that admit can add to it.
func (f *macFirewall) inherit(j *journal) error {
	if f.anchor != "" || j.Anchor == "" {
		return nil
	}
	listing, err := f.sys.run("", pfctl, "-a", j.Anchor, "-t", "fenced", "-T", "show")
	if err != nil {
		return nil // it died before it had loaded anything
	}
	for line := range strings.Lines(listing) {
		line = strings.TrimSpace(line)
		if p, err := netip.ParsePrefix(line); err == nil {
			f.fenced = append(f.fenced, p)
		} else if addr, err := netip.ParseAddr(line); err == nil {
			f.fenced = append(f.fenced, netip.PrefixFrom(addr, addr.BitLen()))
		}
	}
	if len(f.fenced) == 0 {
		return errors.New("the kill switch that is in force cannot be read: lift it with: tunnelctl down")
	}
	f.anchor = j.Anchor
	return nil
}

func (f *macFirewall) disarm() {
	if f.deadMan != nil {
		f.deadMan.kill()
		f.deadMan = nil
	}
}

func (f *macFirewall) undo(j *journal) error {
	if j.Anchor != "" {
		// Not "-F all", which would also drop the states of the whole system.
		if _, err := f.sys.run("", pfctl, "-a", j.Anchor, "-F", "rules"); err != nil {
			return err
		}
		_, _ = f.sys.run("", pfctl, "-a", j.Anchor, "-F", "Tables") // harmless without rules
	}
	if j.PFToken != "" {
		_, _ = f.sys.run("", pfctl, "-X", j.PFToken) // fails if pf has been turned off since
	}
	f.disarm()
	f.anchor, f.loaded, f.enabled = "", "", false
	j.Anchor, j.PFToken, j.KillSwitch = "", "", false
	return nil
}
