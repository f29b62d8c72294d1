// Package doctor tests each step on the way to a working tunnel, and says what
// to do about the first that fails. It changes no route, rule or resolver: the
// tunnel that it tries runs in userspace.
package doctor

import (
	"context"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/profile"
)

// patience bounds each wait for the network.
const patience = 5 * time.Second

// Check is one step.
type Check string

const (
	checkRunning     Check = "running"
	checkPrivileges  Check = "privileges"
	checkTUN         Check = "tun"
	checkName        Check = "name"
	checkUDP         Check = "udp"
	checkTCP         Check = "tcp"
	checkClock       Check = "clock"
	checkCertificate Check = "certificate"
	checkToken       Check = "token"
	checkExtensions  Check = "extensions"
	checkMTU         Check = "mtu"
	checkRoutes      Check = "routes"
	checkDNS         Check = "dns"
	checkWarnings    Check = "warnings"
)

var checks = []Check{
	checkRunning, checkPrivileges, checkTUN, checkName, checkUDP, checkTCP, checkClock,
	checkCertificate, checkToken, checkExtensions, checkMTU, checkRoutes, checkDNS, checkWarnings,
}

// Result is how a check ended.
type Result string

const (
	passed  Result = "ok"
	warning Result = "warning" // the tunnel works, but not as well as it could
	failed  Result = "failed"
	skipped Result = "skipped"
)

// Finding is the outcome of one check.
type Finding struct {
	Check  Check  `json:"check"`
	Result Result `json:"result"`
	Detail string `json:"detail,omitempty"`
	Cause  Cause  `json:"cause,omitempty"`
	Remedy string `json:"remedy,omitempty"`
}

// Report has a Finding for every check, in order.
type Report struct {
	OK bool `json:"ok"` // no check failed
	// Cause is that of the first failure or, if there is none, of the first warning.
	Cause  Cause     `json:"cause,omitempty"`
	Checks []Finding `json:"checks"`
}

// Subject is what to examine.
type Subject struct {
	running client.Status  // of this host's tunnel
	target  *client.Config // a tunnel to try, or nil
}

// Choose finds what a user means: the tunnel requested, or else the running one, or else the last.
func Choose(request profile.Request, saved profile.Store, running client.Status) (Subject, error) {
	s := Subject{running: running}
	unnamed := request.Name == "" && len(request.Settings) == 0
	if unnamed && inCharge(running) {
		return s, nil
	}
	last, err := saved.Last()
	if unnamed && last.Settings == nil {
		return s, err
	}
	p, err := saved.Resolve(request)
	if err != nil {
		return s, err
	}
	cfg, err := p.Config()
	isRunning := running.State == client.Up && last.Up && maps.EqualFunc(last.Settings.With(p), last.Settings, slices.Equal)
	if !isRunning {
		s.target = &cfg
	}
	return s, err
}

// inCharge reports whether there is a tunnel, or what is left of one.
func inCharge(s client.Status) bool {
	return s.State != client.Down || s.Error != "" || len(s.Warnings) > 0
}

// exam is one run.
type exam struct {
	findings []Finding
	progress func(Finding)
}

// Run examines s, and calls progress as each check ends.
func Run(ctx context.Context, s Subject, progress func(Finding)) (Report, error) {
	e := &exam{progress: func(f Finding) {
		if ctx.Err() == nil { // an interrupted check has found nothing
			progress(f)
		}
	}}
	switch holdsHost := inCharge(s.running) && !inUserspace(s.running); {
	case s.target == nil && !inCharge(s.running):
		e.device(client.Config{})
		e.note(failed, checkName, noTarget, "there is no proxy to try")
	case s.target == nil, holdsHost && s.running.State != client.Up:
		e.running(ctx, s.running)
	default:
		if holdsHost {
			e.note(warning, checkRunning, inTheWay, "a tunnel holds this host's routes, so the checks below go through it")
		}
		e.try(ctx, *s.target)
	}
	return e.report(), context.Cause(ctx)
}

// inUserspace reports whether a running tunnel leaves the host alone.
func inUserspace(s client.Status) bool {
	return s.SOCKS5 != "" || s.HTTPProxy != "" || len(s.Forwards) > 0
}

// running judges the tunnel that is there by its status. Probes of our own would
// go into it, or be stopped by its kill switch.
func (e *exam) running(ctx context.Context, s client.Status) {
	switch {
	case s.State == client.Down && s.Error == "":
		e.note(failed, checkRunning, crashed, "tunnelctl ended without putting the host back")
		return
	case s.State != client.Up:
		e.note(failed, checkRunning, stalled, "%s", strings.TrimSuffix(fmt.Sprintf("the tunnel is %s: %s", s.State, s.Error), ": "))
		return
	}
	e.pass(checkRunning, "the tunnel to %s is up", s.Endpoint)
	switch {
	case s.Transport == client.H3:
		e.pass(checkUDP, "carries the tunnel")
	case slices.ContainsFunc(s.Warnings, func(w string) bool { return strings.Contains(w, "UDP") }):
		e.note(warning, checkUDP, udpBlocked, "the tunnel runs over TCP (%s)", s.Transport)
	default: // the client warns of UDP whenever TCP was not its choice
		e.pass(checkTCP, "carries the tunnel, as --transport %s says", s.Transport)
	}
	e.extensions(s, nil)
	e.mtu(s, 0)
	if !inUserspace(s) && e.routesInForce(s) {
		e.dns(ctx, s, new(net.Dialer).DialContext)
	}
	e.warnings(s)
}

// try goes through the steps of a new connection, as far as they lead.
func (e *exam) try(ctx context.Context, cfg client.Config) {
	e.device(cfg)
	seen := e.reach(ctx, cfg)
	if len(seen) == 0 {
		return
	}
	c, err := connect(ctx, cfg)
	if err == nil {
		defer c.Close()
	}
	if !e.trust(cfg, seen, err, time.Now()) || !e.admission(err) {
		return
	}
	e.extensions(c.Status(), cfg.Extensions)
	s := settled(ctx, c)
	e.mtu(s, cfg.MTU)
	if e.routesOffered(s, cfg) && !cfg.NoDNS {
		e.dns(ctx, s, c.DialContext)
	}
	e.warnings(s)
}

// warnings passes on the client's own. They come last, so that a more exact cause is named first.
func (e *exam) warnings(s client.Status) {
	if len(s.Warnings) > 0 {
		e.note(warning, checkWarnings, degraded, "%s", strings.Join(s.Warnings, "; "))
	} else {
		e.pass(checkWarnings, "the client has none")
	}
}

func (e *exam) pass(check Check, format string, args ...any) {
	e.note(passed, check, "", format, args...)
}

// note records a finding. Details quote peers and certificates, so they are made safe for a terminal.
func (e *exam) note(result Result, check Check, cause Cause, format string, args ...any) {
	f := Finding{check, result, config.Printable(fmt.Sprintf(format, args...)), cause, remedies[cause]}
	e.findings = append(e.findings, f)
	e.progress(f)
}

func (e *exam) report() Report {
	r := Report{OK: true}
	for _, check := range checks {
		f := Finding{Check: check, Result: skipped}
		if i := slices.IndexFunc(e.findings, func(f Finding) bool { return f.Check == check }); i >= 0 {
			f = e.findings[i]
		}
		if r.OK && (f.Result == failed || r.Cause == "") {
			r.OK, r.Cause = f.Result != failed, f.Cause
		}
		r.Checks = append(r.Checks, f)
	}
	return r
}

func join[T any](items []T) string {
	const most = 6
	var words []string
	for _, item := range items[:min(len(items), most)] {
		words = append(words, fmt.Sprint(item))
	}
	if len(items) > most {
		words = append(words, fmt.Sprintf("and %d more", len(items)-most))
	}
	return strings.Join(words, ", ")
}
