package profile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/config"
	"github.com/tunnelctl/tunnelctl/internal/invite"
	"github.com/tunnelctl/tunnelctl/internal/netlab/certs"
)

const (
	endpoint = "vpn.example.net:443"
	secret   = "S3cret-token"
)

var pin = invite.Pin{1, 2, 3}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func inviteLine(t *testing.T) string {
	t.Helper()
	line, err := invite.Invite{Endpoints: []string{endpoint}, Token: secret, Pin: pin}.Encode()
	must(t, err)
	return line
}

func write(t *testing.T, path, content string) string {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o700))
	must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// configOf follows the way from a command line to a tunnel, through the JSON that a daemon is sent.
func configOf(stdin string, args ...string) (client.Config, error) {
	set := pflag.NewFlagSet("", pflag.ContinueOnError)
	set.SetOutput(io.Discard)
	flags := AddFlags(set)
	if err := set.Parse(args); err != nil {
		return client.Config{}, config.Errorf("%w", err)
	}
	sent, err := ReadWhole(set.Arg(0), strings.NewReader(stdin), flags)
	if err != nil {
		return client.Config{}, err
	}
	var received Profile
	if data, err := json.Marshal(sent); err != nil || json.Unmarshal(data, &received) != nil {
		return client.Config{}, errors.New("the profile did not survive JSON")
	}
	return received.Config()
}

func TestEveryKindOfTargetGivesTheSameTunnel(t *testing.T) {
	t.Chdir(t.TempDir())
	line := inviteLine(t)
	toml := fmt.Sprintf("endpoint = %q\ntoken = %q\npin = %q\n", endpoint, secret, pin)
	notepad, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(toml, "\n", " \r\n\r\n"))
	must(t, err)
	write(t, "sub/token", "\ufeff\""+secret+"\"\r\n")
	write(t, "sub/mailed.invite", "\r\n"+line[:60]+"\r\n"+line[60:]+"\r\n")
	flags := []string{"--token-file", "sub/token", "--pin", pin.String()}

	want := client.Config{Endpoints: []string{endpoint}, Token: secret, Pin: pin.String(), Transport: client.Auto}
	want.RetxMax = 16
	for _, args := range [][]string{
		{line},
		{"-"},
		{"sub/mailed.invite"},
		{write(t, "plain", toml)},
		{write(t, "notepad.toml", notepad)},
		{write(t, "inline.toml", "Invite = "+line)},
		{write(t, "sub/a.toml", "INVITE_FILE = mailed.invite")},
		{write(t, "sub/b.toml", "Endpoint = VPN.example.net\nTokenFile = 'token'\npin = "+pin.String())},
		append([]string{write(t, "old.toml", strings.Replace(toml, secret, "old", 1))}, flags...),
		append([]string{"HTTPS://vpn.example.net/"}, flags...),
		append([]string{endpoint}, flags...),
	} {
		if got, err := configOf(line, args...); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%.40q gave %+v, %v", args, got, err)
		}
	}
}

func TestFlagsReachTheClient(t *testing.T) {
	t.Chdir(t.TempDir())
	dir, err := os.Getwd()
	must(t, err)
	cert, err := certs.New("vpn.example.net")
	must(t, err)
	const template = "https://vpn.example.net/ip{?target,ipproto}"
	got, err := configOf("", template,
		"--ca", write(t, "c.pem", string(cert.CertPEM)), "--cert=c.pem", "--key", write(t, "k.pem", string(cert.KeyPEM)),
		"--username=me", "--password-file", write(t, "password", " 'a b' \r\n"), "--sni=front.example", "--header", "X-A: 1, 2", "--header=x-a:3",
		"--include=10.0.0.0/8,192.0.2.7", "--exclude=10.1.0.0/16", "--advertise=172.16.0.0/24", "--dns=10.0.0.53", "--allow-lan", "--kill-switch",
		"--retx-min=1", "--retx-max=5", "--rtt-target=10.0.0.1", "--mtu=1300", "--transport=H2", "--qlog=logs", "--extensions=ping",
		"--pacing=off", "--tun-offload=off", "--resequence=no", "--fair-queue=false", "--interface=vpn0", "--target=10.0.0.0/8", "--ipproto=6")
	prefixes := func(s ...string) (list []netip.Prefix) {
		for _, text := range s {
			list = append(list, netip.MustParsePrefix(text))
		}
		return list
	}
	want := client.Config{
		Endpoints: []string{template}, Target: "10.0.0.0/8", IPProto: "6", Transport: client.H2, SNI: "front.example",
		CA: cert.CertPEM, Cert: cert.CertPEM, Key: cert.KeyPEM, Username: "me", Password: " 'a b' ", Header: http.Header{"X-A": {"1, 2", "3"}},
		Advertise: prefixes("172.16.0.0/24"), Extensions: []string{"ping"}, Interface: "vpn0", NoTUNOffload: true, QlogDir: filepath.Join(dir, "logs"),
		Settings: client.Settings{
			Include: prefixes("10.0.0.0/8", "192.0.2.7/32"), Exclude: prefixes("10.1.0.0/16"), AllowLAN: true, KillSwitch: true,
			DNS: []netip.Addr{netip.MustParseAddr("10.0.0.53")}, RetxMin: 1, RetxMax: 5, RTTTarget: netip.MustParseAddr("10.0.0.1"), MTU: 1300,
			NoPacing: true, NoResequence: true, NoFairQueue: true,
		},
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestEndpointsNeedNoBrackets(t *testing.T) {
	const template = "https://a.example/ip{?target,ipproto}"
	for text, want := range map[string][]string{
		"a.example, [2001:db8::1]:8443":        {"a.example:443", "[2001:db8::1]:8443"},
		"https://a.example, https://b.example": {"a.example:443", "b.example:443"},
		template:                               {template},
	} {
		if got, err := configOf("endpoint = "+text, "-"); err != nil || !reflect.DeepEqual(got.Endpoints, want) {
			t.Errorf("%s gave %q, %v", text, got.Endpoints, err)
		}
	}
}

func TestKeywordsBecomeSettings(t *testing.T) {
	for flags, want := range map[string]client.Settings{
		"--retx=3":              {RetxMin: 3, RetxMax: 3},
		"--retx=OFF":            {NoRetx: true, RetxMax: 16},
		"--retx=0":              {NoRetx: true},
		"--retx-max=0":          {NoRetx: true},
		"--retx-min=20":         {RetxMin: 20, RetxMax: 20},
		"--dns=off --mtu=auto":  {NoDNS: true, RetxMax: 16},
		"--dns=auto --include=": {RetxMax: 16},
	} {
		got, err := configOf("", append(strings.Fields(flags), inviteLine(t))...)
		if err != nil || !reflect.DeepEqual(got.Settings, want) {
			t.Errorf("%s gave %+v, %v", flags, got.Settings, err)
		}
	}
}

func TestMistakesAreNamedWithoutSecrets(t *testing.T) {
	t.Chdir(t.TempDir())
	line := inviteLine(t)
	write(t, "a.invite", line)
	for _, test := range []struct{ args, stdin, want string }{
		{"missing.toml", "", "there is no file missing.toml"},
		{"missing", "", "there is no file missing"},
		{line[3:], "", "neither a file nor an invite"},
		{line[:80], "", "cut short"},
		{"./", "", "is a directory"},
		{"http://vpn.example.net/ip", "", "must begin with https://"},
		{"https://me:" + secret + "@vpn.example.net/ip", "", "--password-file"},
		{"a.invite --token-file=a.invite", "", "holds an invite"},
		{"a.invite --ca=none.pem", "", "ca: cannot read none.pem"},
		{"a.invite --retx-min=5 --retx-max=2", "", "above retx-max"},
		{"a.invite --dns=off,10.0.0.1", "", "cannot be combined"},
		{"a.invite --mtu=100", "", "from 576"},
		{"-", "# nothing\n", "is empty"},
		{"-", secret, "line 1: expected key = value"},
		{"-", "mtu = 1300", "names no proxy"},
		{"-", "endpoint = a.example\n\nkill_swich = true", `line 3: unknown key "kill_swich"; the nearest is "kill-switch"`},
		{"-", "endpoint = a.example\ntoken = " + secret + "\ntoken-file = a", "keep one"},
		{"-", "endpoint = a.example\nheader = " + secret, "line 2: header: write a field"},
	} {
		_, err := configOf(test.stdin, strings.Fields(test.args)...)
		if _, usage := errors.AsType[*config.Error](err); !usage || !strings.Contains(err.Error(), test.want) {
			t.Errorf("%.40q gave %v, want %q", test, err, test.want)
		} else if strings.Contains(err.Error(), secret) || strings.Contains(err.Error(), line[40:60]) {
			t.Errorf("%q repeats a secret", err)
		}
	}
}

func TestAProfileCannotNameAFileToRead(t *testing.T) {
	keys := []string{"QLOG", "Token_File"}
	for _, s := range sourceKeys() {
		keys = append(keys, s.Key)
	}
	for _, key := range keys {
		_, err := Profile{"endpoint": {endpoint}, key: {"file"}}.Config()
		if err == nil || !strings.Contains(err.Error(), "unknown setting") {
			t.Errorf("%s gave %v", key, err)
		}
	}
}

func TestShownHidesEverySecret(t *testing.T) {
	cert, err := certs.New("vpn.example.net")
	must(t, err)
	both := string(cert.CertPEM) + string(cert.KeyPEM)
	shown, err := Profile{
		"endpoint": {endpoint}, "token": {secret}, "password": {secret}, "header": {"Cookie: " + secret},
		"https-proxy": {"http://" + secret + ":" + secret + "@web.example:3128"}, "cert-pem": {both}, "key-pem": {both},
	}.Shown()
	must(t, err)
	text := fmt.Sprint(shown)
	if strings.Contains(text, secret) || strings.Contains(text, "-----") || !strings.Contains(text, endpoint) || shown["retx-max"] != 16 {
		t.Error(text)
	}
}

// FuzzProfile checks that any text is either refused as the user's mistake, or can be shown.
func FuzzProfile(f *testing.F) {
	f.Add("endpoint = ['a.example', 'https://b.example/{target}']\ndns = off\nretx = 3\nheader = 'A: b'")
	f.Add("endpoint = a.example\nuserspace = on\nforward = udp:53:10.0.0.1:53")
	f.Fuzz(func(t *testing.T, text string) {
		values, err := newVariables().keys().ParseText(text, "f", "") // without the keys that would open files
		if err == nil {
			_, err = Profile(values).Config()
		}
		if err == nil {
			_, err = Profile(values).Shown()
			must(t, err)
		} else if _, usage := errors.AsType[*config.Error](err); !usage {
			t.Errorf("%#v is not a configuration error", err)
		}
	})
}
