package doctor

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/invite"
)

// maxSkew is how far two clocks may differ unremarked.
const maxSkew = 5 * time.Minute

// trust explains the client's verdict on the proxy, and reports whether the client got past it.
func (e *exam) trust(cfg client.Config, seen []answer, verdict error, now time.Time) bool {
	var cause Cause
	var detail string
	if errors.Is(verdict, client.ErrCertificate) {
		cause, detail = untrusted, verdict.Error()
		for _, a := range slices.Backward(seen) {
			if c, d := distrust(cfg, a, now); c != "" {
				cause, detail = c, d
			}
		}
	}
	cause = e.clock(seen, cause, now)
	switch {
	case cause != "":
		e.note(failed, checkCertificate, cause, "%s", detail)
	case errors.Is(verdict, client.ErrUnreachable): // no verdict was reached
	case cfg.Pin != "" && cfg.CA == nil:
		e.pass(checkCertificate, "the proxy has the pinned key")
	default:
		e.pass(checkCertificate, "valid for %s until %s", seen[0].name, day(seen[0].chain[0].NotAfter))
	}
	return cause == ""
}

// clock compares the two clocks. It returns the cause of distrust, which may turn out to be the clock.
func (e *exam) clock(seen []answer, cause Cause, now time.Time) Cause {
	a := seen[max(0, slices.IndexFunc(seen, func(a answer) bool { return a.ahead != nil }))]
	leaf := a.chain[0]
	switch {
	case a.ahead == nil && cause == expired && now.Before(leaf.NotBefore):
		e.note(failed, checkClock, wrongClock, "by this clock, the certificate has yet to be issued")
		return wrongClock
	case a.ahead == nil:
	case cause == expired && !validAt(leaf, now) && validAt(leaf, now.Add(-*a.ahead)):
		e.note(failed, checkClock, wrongClock, "%s", skew(*a.ahead))
		return wrongClock
	case a.ahead.Abs() > maxSkew:
		e.note(warning, checkClock, wrongClock, "%s", skew(*a.ahead))
	default:
		e.pass(checkClock, "agrees with the proxy's")
	}
	return cause
}

// distrust says what is wrong with a certificate, if anything is.
func distrust(cfg client.Config, a answer, now time.Time) (Cause, string) {
	leaf := a.chain[0]
	if cfg.Pin != "" {
		if pin, err := invite.ParsePin(cfg.Pin); err == nil && pin != invite.PinOf(leaf) {
			return wrongPin, fmt.Sprintf("%s has the key %s, not %s", a.remote, invite.PinOf(leaf), pin)
		}
		if cfg.CA == nil {
			return "", ""
		}
	}
	options := x509.VerifyOptions{Intermediates: x509.NewCertPool(), CurrentTime: now}
	for _, cert := range a.chain[1:] {
		options.Intermediates.AddCert(cert)
	}
	if cfg.CA != nil {
		options.Roots = x509.NewCertPool()
		options.Roots.AppendCertsFromPEM(cfg.CA)
	}
	// The issuer comes first: no other remedy helps while it is unknown.
	if !validAt(leaf, now) {
		options.CurrentTime = leaf.NotAfter
	}
	_, err := leaf.Verify(options)
	_, unknown := errors.AsType[x509.UnknownAuthorityError](err)
	switch {
	case unknown:
		return untrusted, fmt.Sprintf("its issuer, %.80q, is not trusted", leaf.Issuer)
	case !validAt(leaf, now):
		return expired, fmt.Sprintf("it is valid from %s to %s, and today is %s", day(leaf.NotBefore), day(leaf.NotAfter), day(now))
	case err != nil:
		return untrusted, err.Error()
	case leaf.VerifyHostname(a.name) != nil:
		names := slices.Clone(leaf.DNSNames)
		for _, ip := range leaf.IPAddresses {
			names = append(names, ip.String())
		}
		return wrongName, fmt.Sprintf("it is for [%s], not %s", join(names), a.name)
	}
	return "", ""
}

func validAt(cert *x509.Certificate, t time.Time) bool {
	return !t.Before(cert.NotBefore) && !t.After(cert.NotAfter)
}

func day(t time.Time) string { return t.UTC().Format(time.DateOnly) }

func skew(ahead time.Duration) string {
	direction, amount := "ahead of", ahead.Abs().Round(time.Second).String()
	if ahead < 0 {
		direction = "behind"
	}
	if days := ahead.Abs().Hours() / 24; days >= 2 {
		amount = fmt.Sprintf("%.0f days", days)
	}
	return fmt.Sprintf("this clock is %s %s the proxy's", amount, direction)
}
