package profile

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/pflag"

	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/invite"
)

// Request says which tunnel a user wants.
type Request struct {
	// Name is a saved profile. If there is none, and no endpoint in Settings, the last tunnel is meant.
	Name string `json:"name,omitempty"`
	// Settings go on top of that.
	Settings Profile `json:"settings,omitempty"`
}

// Stored reports whether r builds on what a Store holds.
func (r Request) Stored() bool { return r.Name != "" || len(r.Settings["endpoint"]) == 0 }

// AddFlags declares the flags of "up", and returns what parsing will fill in for Read.
func AddFlags(flags *pflag.FlagSet) config.Values { return Keys().AddFlags(flags) }

// AddLiveFlags declares those that a running tunnel can change.
func AddLiveFlags(flags *pflag.FlagSet) Profile { return Profile(liveKeys().AddFlags(flags)) }

// A source is a key that stands for a file's content.
type source struct {
	key, fills, help string
	read             func(path string) (string, error)
}

var sources = []source{
	{"password-file", "password", "read the password for --username from this file", readPassword},
	{"token-file", "token", "read the bearer token from this file", readToken},
	{"ca", "ca-pem", "trust these PEM certificates in place of the system's", readPEM},
	{"cert", "cert-pem", "present this PEM client certificate", readPEM},
	{"key", "key-pem", "the PEM key of --cert", readPEM},
	{"invite-file", "invite", "read invite from this file", config.ReadText},
}

// sourceKeys lists the keys that Read replaces with others.
func sourceKeys() config.Settings {
	var keys config.Settings
	for _, s := range sources {
		keys = append(keys, config.Setting{Key: s.key, Arg: "FILE", Help: s.help, Value: config.Path(new(string)), FileOnly: s.fills == "invite"})
	}
	checkInvite := func(text string) (string, error) {
		_, err := invite.Parse(text)
		return text, err
	}
	return append(keys, config.Setting{
		Key: "invite", Arg: "INVITE", FileOnly: true, Value: config.Scalar(new(string), checkInvite, config.Text),
		Help: "an invite, which gives endpoint, token and pin unless they are set too",
	})
}

// Read interprets a TARGET, and puts flags on top. It reads every file that either names.
func Read(target string, stdin io.Reader, flags config.Values) (Request, error) {
	top, err := inline(flags)
	if err != nil {
		return Request{}, err
	}
	request, err := readTarget(target, stdin)
	if err != nil {
		return Request{}, err
	}
	request.Settings = request.Settings.With(top)
	return request, nil
}

// ReadWhole is Read for a target that must describe a tunnel by itself, and checks the result.
func ReadWhole(target string, stdin io.Reader, flags config.Values) (Profile, error) {
	request, err := Read(target, stdin, flags)
	if err != nil {
		return nil, err
	}
	if request.Stored() {
		return nil, config.Errorf("there is no file %s; give an invite or profile file, or an https:// URL", target)
	}
	_, err = request.Settings.Config()
	return request.Settings, err
}

var hostAndPort = regexp.MustCompile(`^[^/\s=]+:\d+$`)

func readTarget(target string, stdin io.Reader) (Request, error) {
	var text, name, dir string
	info, err := os.Stat(target)
	switch {
	case target == "":
		return Request{}, nil
	case target == "-":
		name = "standard input"
		text, err = config.ReadFrom(stdin, name)
	case err == nil && !info.IsDir():
		name, dir = target, filepath.Dir(target)
		text, err = config.ReadText(target)
	case invite.Is(target), isURL(target), hostAndPort.MatchString(target):
		name, text, err = "the target", target, nil
	case namePattern.MatchString(target):
		return Request{Name: strings.ToLower(target)}, nil
	case errors.Is(err, fs.ErrNotExist) && len(target) < 100:
		err = config.Errorf("there is no file %s; give an invite or profile file, a saved profile's name or an https:// URL", target)
	case len(target) >= 100: // perhaps most of an invite, which must not be repeated
		err = config.Errorf("%.24s... is neither a file nor an invite; copy the whole line again", target)
	default:
		_, err = config.ReadText(target) // says why not
	}
	if err != nil {
		return Request{}, err
	}
	p, err := parseText(text, name, dir)
	return Request{Settings: p}, err
}

// parseText reads an invite, a lone endpoint or TOML.
func parseText(text, name, dir string) (p Profile, err error) {
	var values config.Values
	bare := config.Unquote(config.WithoutComments(text))
	switch {
	case bare == "":
		return nil, config.Errorf("%s is empty; put an invite or a profile in it", name)
	case invite.Is(text):
		values = config.Values{"invite": {text}}
	case hostAndPort.MatchString(bare), urlPattern.MatchString(bare):
		endpoint, err := parseEndpoint(bare)
		if err != nil {
			return nil, config.Errorf("%s: %w", name, err)
		}
		values = config.Values{"endpoint": {endpoint}}
	default:
		if values, err = Keys().ParseText(text, name, dir); err != nil {
			return nil, err
		}
	}
	if p, err = inline(values); err != nil {
		return nil, config.Errorf("%s: %w", name, err)
	}
	if v, err := p.parse(); err != nil || len(v.Endpoints) == 0 {
		_, err = p.Config()
		return nil, config.Errorf("%s: %w", name, err)
	}
	return p, nil
}

var urlPattern = regexp.MustCompile(`^[A-Za-z]+://[^\n]*$`)

// inline replaces the names of files with their contents, and an invite with its parts.
func inline(values config.Values) (Profile, error) {
	p := Profile{}
	maps.Copy(p, values)
	for _, s := range sources {
		if p[s.key] == nil {
			continue
		}
		if p[s.fills] != nil {
			return nil, config.Errorf("both %s and %s are set; keep one", s.key, s.fills)
		}
		var content string // an empty path takes back what a profile has set
		if path := p[s.key][0]; path != "" {
			var err error
			if content, err = s.read(path); err != nil {
				return nil, config.Errorf("%s: %w", s.key, err)
			}
		}
		p[s.fills] = []string{content}
		delete(p, s.key)
	}
	if dir := p["qlog"]; dir != nil && dir[0] != "" {
		absolute, err := filepath.Abs(dir[0]) // a daemon has another working directory
		if err != nil {
			return nil, err
		}
		p["qlog"] = []string{absolute}
	}
	if p["invite"] == nil {
		return p, nil
	}
	inv, err := invite.Parse(p["invite"][0])
	if err != nil {
		return nil, err
	}
	delete(p, "invite")
	base := Profile{"endpoint": inv.Endpoints, "token": {inv.Token}}
	if inv.Pin != (invite.Pin{}) {
		base["pin"] = []string{inv.Pin.String()}
	}
	return base.With(p), nil
}

func readToken(path string) (string, error) {
	token, err := config.ReadToken(path)
	if invite.Is(token) {
		return "", config.Errorf("%s holds an invite, not a token; run `tunnelctl up %[1]s`", path)
	}
	return token, err
}

func readPEM(path string) (string, error) {
	data, err := config.ReadPEM(path)
	return string(data), err
}

// readPassword drops only line ends: a space may be part of a password.
func readPassword(path string) (string, error) {
	text, err := config.ReadText(path)
	if text = strings.Trim(text, "\n"); err == nil && (text == "" || strings.Contains(text, "\n")) {
		return "", config.Errorf("%s must hold the password alone, on one line", path)
	}
	return text, err
}
