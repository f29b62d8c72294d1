package proxy

import (
	"errors"
	"fmt"
	"maps"
	"net/http"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/roster"
	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// template's host is never looked at, and it always parses.
var template, _ = wire.ParseTemplate("https://proxy" + wire.DefaultPath)

// A refusal is the answer to a user's request that gets no tunnel.
type refusal struct {
	reason  string // for logs and metrics
	status  int
	kind    string // the error type of Proxy-Status (RFC 9209, section 2.3)
	details string
}

func badRequest(err error) *refusal {
	return &refusal{"malformed", http.StatusBadRequest, "http_request_error", err.Error()}
}

func overLimit(reason string, status int, format string, args ...any) *refusal {
	return &refusal{reason, status, "connection_limit_reached", fmt.Sprintf(format, args...)}
}

func (p *Proxy) serveHTTP(w http.ResponseWriter, r *http.Request) {
	user := p.users.authenticate(r.Header)
	if user == nil {
		// Whatever a stranger asks, the answer is the same.
		p.noteRefusal("credentials", "remote", r.RemoteAddr)
		w.Header().Set("WWW-Authenticate", "Bearer")
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	w.Header().Set("Cache-Control", "no-store") // Transport-Info must not be cached
	if no := p.serveUser(w, r, user); no != nil {
		p.noteRefusal(no.reason, "user", user.Name, "remote", r.RemoteAddr, "detail", no.details)
		wire.SetProxyStatus(w.Header(), wire.ProxyStatus{Error: no.kind, Details: no.details})
		w.WriteHeader(no.status)
	}
}

func (p *Proxy) noteRefusal(reason string, attrs ...any) {
	p.mu.Lock()
	p.totals.Refused[reason]++
	p.mu.Unlock()
	p.log.Info("refused: "+reason, attrs...)
}

func (p *Proxy) serveUser(w http.ResponseWriter, r *http.Request, user *roster.User) *refusal {
	scope, found, scopeErr := template.Match(r.URL)
	isTunnel, err := carrier.CheckRequest(r)
	switch {
	case err != nil:
		return badRequest(err)
	case !found:
		return &refusal{"not_found", http.StatusNotFound, "http_request_error", "this proxy serves " + wire.DefaultPath}
	case scopeErr != nil:
		return badRequest(scopeErr)
	case isTunnel:
		return p.serveTunnel(w, r, user, scope)
	case r.Method != http.MethodHead:
		return badRequest(errors.New("this is not a CONNECT-IP request"))
	}
	if p.rules.Load().extensions()&tunnel.TransportInfo != 0 {
		wire.SetTransportInfo(w.Header(), carrier.RequestInfo(r))
	}
	return nil
}

// serveTunnel returns once the tunnel has ended, or with the reason why there is none.
func (p *Proxy) serveTunnel(w http.ResponseWriter, r *http.Request, user *roster.User, asked wire.Scope) *refusal {
	fields := http.Header{}
	terms, err := tunnel.Answer(r.Header, fields, p.rules.Load().extensions(), transportOf(r), carrier.RequestInfo(r))
	if err != nil {
		return badRequest(err)
	}
	scope, no := p.resolveScope(r.Context(), user.Name, asked)
	if no != nil {
		return no
	}
	s := newSession(p, user, r.Header.Get(wire.HeaderClient), scope)
	defer s.endDisplaced()
	wishes, _ := wire.Prefixes(r.Header, wire.HeaderAddresses)
	if no := p.enrol(s, wishes); no != nil {
		s.end(nil)
		return no
	}
	defer p.handlers.Done()
	defer p.dismiss(s)

	maps.Copy(w.Header(), fields)
	wire.SetPrefixes(w.Header(), wire.HeaderGrants, user.Grants)
	if stream, err := carrier.Accept(w, r); err == nil {
		s.run(stream, terms)
	}
	return nil
}

func transportOf(r *http.Request) carrier.Transport {
	switch r.ProtoMajor {
	case 3:
		return carrier.H3
	case 2:
		return carrier.H2
	}
	return carrier.H1
}
