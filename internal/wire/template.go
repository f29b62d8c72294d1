package wire

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/yosida95/uritemplate/v3"
)

// DefaultPath is the template of a proxy known only by host and port (RFC 9484 §3).
const DefaultPath = "/.well-known/masque/ip/{target}/{ipproto}/"

const (
	varTarget  = "target"
	varIPProto = "ipproto"
	maxURILen  = 2048
)

var (
	templateParts = regexp.MustCompile(`^(?i:https)://([^/?#]*)(.*)$`)
	// RFC 9484 §3 bars these five operators, and the modifiers of level 4.
	barredExpression = regexp.MustCompile(`\{[+#./;]|\{[^}]*[:*]`)
)

// A Template is a URI template that meets the rules of RFC 9484 §3.
type Template struct {
	authority string
	path      *uritemplate.Template // and query
}

// ParseTemplate checks and parses an https URI template.
func ParseTemplate(s string) (*Template, error) {
	t, err := parseTemplate(s)
	if err != nil {
		return nil, fmt.Errorf("invalid URI template: %w", err)
	}
	return t, nil
}

func parseTemplate(s string) (*Template, error) {
	if len(s) > maxURILen {
		return nil, fmt.Errorf("it is longer than %d bytes", maxURILen)
	}
	if strings.ContainsFunc(s, func(r rune) bool { return r < '!' || r > '~' }) {
		return nil, errors.New("it may hold only ASCII, with no spaces")
	}
	parts := templateParts.FindStringSubmatch(s)
	if parts == nil {
		return nil, errors.New("it must begin with https://")
	}
	authority, path := parts[1], parts[2]
	origin, err := url.Parse("https://" + authority)
	switch {
	case barredExpression.MatchString(s):
		return nil, errors.New("only the forms {x}, {?x} and {&x} are allowed")
	case strings.Contains(authority, "{"):
		return nil, errors.New("variables may appear only in the path and query")
	case strings.Contains(authority, "@"):
		return nil, errors.New("it must not hold credentials")
	case err != nil || origin.Hostname() == "":
		return nil, errors.New("it has no valid host and port")
	case !strings.HasPrefix(path, "/"):
		return nil, errors.New("it needs a path that begins with /")
	case strings.Contains(path, "#"):
		return nil, errors.New("it must not have a fragment")
	}
	parsed, err := uritemplate.New(path)
	if err != nil {
		return nil, err
	}
	return &Template{authority: authority, path: parsed}, nil
}

// Expand returns the URL that asks for a scope. Other variables are left undefined.
func (t *Template) Expand(s Scope) (*url.URL, error) {
	values := uritemplate.Values{}
	for name, value := range map[string]string{varTarget: s.Target(), varIPProto: s.IPProto()} {
		if value != wildcard && !slices.Contains(t.path.Varnames(), name) {
			return nil, fmt.Errorf("the URI template has no {%s} variable to carry %s", name, value)
		}
		values.Set(name, uritemplate.String(value))
	}
	path, err := t.path.Expand(values)
	if err != nil {
		return nil, fmt.Errorf("expanding the URI template: %w", err)
	}
	return url.Parse("https://" + t.authority + path)
}

// Match reads the scope from a request's URL. It ignores the host, since a
// proxy has many names. ok is false if the URL is not of this template; an
// error means that it is, with a bad scope.
func (t *Template) Match(u *url.URL) (s Scope, ok bool, err error) {
	// RFC 6570 would encode the wildcard, but the examples of RFC 9484 do not.
	uri := strings.ReplaceAll(u.RequestURI(), wildcard, "%2A")
	if len(uri) > maxURILen {
		return Scope{}, false, nil
	}
	values := t.path.Match(uri)
	if values == nil {
		return Scope{}, false, nil
	}
	for _, name := range []string{varTarget, varIPProto} {
		if v, present := values[name]; present && (len(v.V) != 1 || v.V[0] == "") {
			return Scope{}, true, malformed(name, errors.New("it must have one value"))
		}
	}
	s, err = ParseScope(values.Get(varTarget).String(), values.Get(varIPProto).String())
	return s, true, err
}
