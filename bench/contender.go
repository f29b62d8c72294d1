package main

import (
	"slices"
	"strings"

	"github.com/tunnelctl/tunnelctl/bench/internal/load"
	"github.com/tunnelctl/tunnelctl/bench/internal/rig"
)

// The contenders that rows and flags refer to.
const (
	tunnelctl = "tunnelctl"
	versus    = "versus"
	wg        = "wg"
	plain     = "plain"
	netstack  = "wg-netstack"
	userspace = "userspace"
)

// A contender is a tunnel to measure: a peer, or tunnelctl with some flags.
type contender struct {
	about      string
	peer       func(*rig.Lab, binaries) rig.Tunnel // nil for tunnelctl
	up, shared string                              // flags of the client, and of both ends
}

var contenders = map[string]contender{
	wg:       {about: "wireguard-go", peer: func(l *rig.Lab, b binaries) rig.Tunnel { return l.WireGuard(b.wireguard) }},
	plain:    {about: "connect-ip-go and water as they come", peer: func(l *rig.Lab, _ binaries) rig.Tunnel { return l.Plain() }},
	netstack: {about: "wireguard-go with its netstack at both ends", peer: func(l *rig.Lab, _ binaries) rig.Tunnel { return l.Netstack(load.Target) }},

	tunnelctl:           {about: "default settings"},
	versus:              {about: "the binary that -versus names"},
	userspace:           {about: "--userspace at both ends, through SOCKS5"},
	"h2":                {up: "--transport h2"},
	"retx-min-1":        {up: "--retx-min 1"},
	"no-retx":           {up: "--retx off"},
	"no-pacing":         {shared: "--pacing=false"},
	"no-resequence":     {shared: "--resequence=false"},
	"no-fair-queue":     {shared: "--fair-queue=false"},
	"no-feedback":       {shared: "--extensions ping,timestamp,retrans,transport-info"},
	"no-timestamp":      {shared: "--extensions ping,retrans,feedback,transport-info"},
	"no-transport-info": {shared: "--extensions ping,timestamp,retrans,feedback"},
	"no-extensions":     {shared: "--extensions none"},
}

// ablations switch each mechanism off in turn.
var ablations = []string{"no-retx", "no-pacing", "no-resequence", "no-fair-queue", "no-feedback", "no-timestamp", "no-transport-info", "no-extensions"}

func (c contender) String() string { return c.about + c.up + c.shared }

// tunnel prepares the named contender in a lab.
func (p *plan) tunnel(name string, lab *rig.Lab, profile string) rig.Tunnel {
	c := contenders[name]
	if c.peer != nil {
		return c.peer(lab, p.binaries)
	}
	binary := p.binaries.tunnelctl
	if name == versus {
		binary = p.binaries.versus
	}
	return lab.Tunnelctl(rig.Options{
		Binary:     binary,
		UpFlags:    slices.Concat(p.upFlags, strings.Fields(c.shared), strings.Fields(c.up)),
		ServeFlags: slices.Concat(p.serveFlags, strings.Fields(c.shared)),
		Env:        p.env,
		Userspace:  name == userspace,
		Profile:    profile,
	})
}
