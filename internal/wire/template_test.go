package wire

import (
	"net/url"
	"strings"
	"testing"
)

const origin = "https://proxy.example:4443"

func template(t testing.TB, path string) *Template {
	t.Helper()
	parsed, err := ParseTemplate(origin + path)
	if err != nil {
		t.Fatal(err)
	}
	return parsed
}

// RFC 9484 §3.
func TestTemplateRules(t *testing.T) {
	for s, cause := range map[string]string{
		"/ip/{target}":              "https://",
		"http://a/":                 "https://",
		"https:///ip":               "host",
		"https://a:x/ip":            "host",
		"https://a":                 "path",
		"https://a?t={target}":      "path",
		"https://{target}/":         "only in the path",
		"https://a{?target}":        "only in the path",
		"https://a/#{target}":       "fragment",
		"https://user:secret@a/":    "credentials",
		"https://a/ {target}":       "ASCII",
		"https://a/é":               "ASCII",
		"https://a/{+target}":       "forms",
		"https://a/{#target}":       "forms",
		"https://a/{.target}":       "forms",
		"https://a/x{/target}":      "forms",
		"https://a/{;target}":       "forms",
		"https://a/{target*}":       "forms",
		"https://a/{x,target:3}":    "forms",
		"https://a/{target":         "invalid URI template",
		"https://a/{target}/{=bad}": "invalid URI template",
	} {
		if _, err := ParseTemplate(s); err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: got %v, want %q", s, err, cause)
		}
	}
}

// RFC 9484 §3 and §4.6.
func TestExpandAndMatch(t *testing.T) {
	for _, c := range []struct{ template, target, ipproto, want string }{
		{DefaultPath, "", "", "/.well-known/masque/ip/%2A/%2A/"},
		{DefaultPath, "2001:db8::/32", "17", "/.well-known/masque/ip/2001%3Adb8%3A%3A%2F32/17/"},
		{DefaultPath, "192.0.2.1", "0", "/.well-known/masque/ip/192.0.2.1/0/"},
		{"/ip?t={target}&i={ipproto}", "192.0.2.0/24", "*", "/ip?t=192.0.2.0%2F24&i=%2A"},
		{"/ip{?target,ipproto,other}", "host.example", "132", "/ip?target=host.example&ipproto=132"},
		{"/ip?a=b{&target}", "::/0", "", "/ip?a=b&target=%3A%3A%2F0"},
		{"/?user=bob", "", "", "/?user=bob"},
	} {
		scope, err := ParseScope(c.target, c.ipproto)
		if err != nil {
			t.Fatal(err)
		}
		u, err := template(t, c.template).Expand(scope)
		if err != nil || u.String() != origin+c.want {
			t.Fatalf("%+v expanded to %v, %v", c, u, err)
		}
		if got, ok, err := template(t, c.template).Match(u); got != scope || !ok || err != nil {
			t.Errorf("%v matched as %+v, %v, %v", u, got, ok, err)
		}
	}
	if u, err := template(t, "/ip").Expand(Scope{Host: "a"}); err == nil {
		t.Errorf("the scope was silently lost: %v", u)
	}
}

// RFC 9484 §4.6: the proxy decodes and checks both variables.
func TestMatchChecksScope(t *testing.T) {
	match := func(tail string) (Scope, bool, error) {
		u, err := url.ParseRequestURI("/.well-known/masque/ip/" + tail)
		if err != nil {
			t.Fatal(err)
		}
		return template(t, DefaultPath).Match(u)
	}
	for _, tail := range []string{"*/*/", "%2a/%2A/"} {
		if got, ok, err := match(tail); got != (Scope{}) || !ok || err != nil {
			t.Errorf("%s: %+v, %v, %v", tail, got, ok, err)
		}
	}
	for _, tail := range []string{"*/*", "*/*/x", "192.0.2.0/24/*/"} {
		if _, ok, _ := match(tail); ok {
			t.Errorf("%s matched", tail)
		}
	}
	for _, target := range []string{"", "192.0.2.1%2F24", "192.0.2.0%2F33", "%3A%3A%2F129", "fe80%3A%3A1%25eth0", "10.1.2", "a%0Ab", "a..b", "a,b", "192.0.2.0%2F"} {
		_, _, err := match(target + "/*/")
		wantMalformed(t, target, err, "target")
	}
	for _, ipproto := range []string{"", "256", "-1", "%2B6", "tcp", "0x6", "0006"} {
		_, _, err := match("*/" + ipproto + "/")
		wantMalformed(t, ipproto, err, "ipproto")
	}
}

func FuzzTemplate(f *testing.F) {
	f.Add(origin+DefaultPath, "/.well-known/masque/ip/2001%3Adb8%3A%3A%2F32/17/")
	f.Add(origin+"/ip{?target,ipproto}", "/ip?target=a.example&ipproto=*")
	f.Fuzz(func(t *testing.T, text, uri string) {
		parsed, err := ParseTemplate(text)
		if err != nil {
			return
		}
		if u, err := parsed.Expand(Scope{}); err == nil && (u.Scheme != "https" || u.Host == "" || u.Path == "") {
			t.Errorf("expanded to %v", u)
		}
		u, err := url.ParseRequestURI(uri)
		if err != nil {
			return
		}
		scope, _, _ := parsed.Match(u)
		if again, err := ParseScope(scope.Target(), scope.IPProto()); again != scope {
			t.Errorf("%+v came back as %+v, %v", scope, again, err)
		}
	})
}
