package client

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"slices"
	"syscall"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// explain turns the failure of an attempt into one of the package's kinds, with
// the cause and the next step. certificateAsked means that the verified proxy
// asked for a client certificate.
func explain(e *endpoint, err error, certificateAsked bool) error {
	if _, done := errors.AsType[*kindError](err); done {
		return err
	}
	if refusal, ok := errors.AsType[*carrier.StatusError](err); ok {
		return explainStatus(e, refusal)
	}
	if pin, ok := errors.AsType[*pinError](err); ok {
		return failure(ErrCertificate, "the proxy at %v is not trusted: %w; check --pin, or ask for a new invite", e, pin)
	}
	if bad, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return explainCertificate(e, bad.Err)
	}
	if lookup, ok := errors.AsType[*lookupError](err); ok {
		return failure(ErrUnreachable, "cannot reach the proxy: %w; check the name and this host's DNS", lookup)
	}
	switch ending := carrier.EndingOf(err); {
	// Anyone on the path can forge an alert until the proxy has been verified.
	case certificateAsked && ending == carrier.Alerted:
		return failure(ErrUnauthorized, "the proxy at %v wants a client certificate that it trusts (%w); check --cert and --key", e, err)
	case errors.Is(err, wire.ErrMalformed), errors.Is(err, tunnel.ErrOverloaded):
		return failure(ErrRefused, "the proxy at %v broke the protocol: %w; tell its operator", e, err)
	case ending == carrier.TurnedAway:
		return failure(ErrUnreachable, "the proxy at %v takes no connections now; it is stopping or busy, so try again later", e)
	case isTimeout(err):
		return failure(ErrUnreachable, "cannot reach the proxy at %v: no answer; check the address, that it runs, and the firewalls on the way", e)
	case errors.Is(err, syscall.ECONNREFUSED) && e.webProxy == nil:
		return failure(ErrUnreachable, "cannot reach the proxy at %v: %w; check the port, and that the proxy runs", e, syscall.ECONNREFUSED)
	case errors.Is(err, syscall.ENETUNREACH), errors.Is(err, syscall.EHOSTUNREACH):
		return failure(ErrUnreachable, "cannot reach the proxy at %v: no route to it; check this host's network", e)
	}
	return failure(ErrUnreachable, "cannot reach the proxy at %v: %w; run \"tunnelctl doctor\" to find out why", e, err)
}

func explainStatus(e *endpoint, refusal *carrier.StatusError) error {
	remedy := "check the URI template and the scope"
	switch code := refusal.Code; {
	// A 403 with a reason is about the scope (RFC 9484, section 4.1), not about who asks.
	case code == http.StatusUnauthorized, code == http.StatusProxyAuthRequired, code == http.StatusForbidden && refusal.ProxyStatus == "":
		return failure(ErrUnauthorized, "%v refused the token or credentials: %w; they are wrong, expired or revoked, so ask for a new invite", e, refusal)
	case code == http.StatusTooManyRequests, code == http.StatusServiceUnavailable:
		remedy = "try again later, or tell its operator"
	case code/100 == 3:
		remedy = "redirects are not followed, so give the final URI template"
	}
	return failure(ErrRefused, "%v gave no tunnel: %w; %s", e, refusal, remedy)
}

func explainCertificate(e *endpoint, err error) error {
	remedy := "give its CA with --ca, or its key with --pin"
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		remedy = "check this host's clock, or have the certificate renewed"
	}
	if wrong, ok := errors.AsType[x509.HostnameError](err); ok {
		remedy = "connect by a name that it holds, or give that name with --sni"
		if c := wrong.Certificate; len(c.DNSNames)+len(c.IPAddresses) == 0 {
			// Such is the certificate that a proxy makes for itself.
			err, remedy = errors.New("it names no host"), "connect with an invite, or give the proxy's key with --pin and no --ca"
		}
	}
	return failure(ErrCertificate, "the certificate of %v is not trusted: %w; %s", e, err, remedy)
}

func isTimeout(err error) bool {
	timeout, ok := errors.AsType[net.Error](err)
	return ok && timeout.Timeout() || errors.Is(err, context.DeadlineExceeded)
}

// explainEnd says why a tunnel that was open has ended.
func explainEnd(e *endpoint, err error) error {
	switch ending := carrier.EndingOf(err); {
	case ending == carrier.Restarted:
		return failure(ErrUnreachable, "the proxy at %v has restarted", e)
	case errors.Is(err, wire.ErrMalformed), errors.Is(err, tunnel.ErrOverloaded):
		return explain(e, err, false)
	case ending == carrier.Left, ending == carrier.Aborted:
		return failure(ErrUnreachable, "the proxy at %v ended the tunnel", e)
	}
	return failure(ErrUnreachable, "lost the connection to %v: %w", e, err)
}

// mostTelling picks, of two failures, the one that got further. A tie goes to the first.
func mostTelling(a, b error) error {
	rank := func(err error) int {
		kinds := []error{ErrUnreachable, ErrCertificate, ErrRefused, ErrUnauthorized}
		return slices.IndexFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
	}
	if a == nil || rank(b) > rank(a) {
		return b
	}
	return a
}

// isPassing reports whether a failure is likely to go away without anybody's doing.
func isPassing(err error) bool {
	if refusal, ok := errors.AsType[*carrier.StatusError](err); ok {
		return refusal.Code >= http.StatusInternalServerError
	}
	// A captive portal shows the wrong certificate until its user has signed in.
	return errors.Is(err, ErrUnreachable) || errors.Is(err, ErrCertificate)
}
