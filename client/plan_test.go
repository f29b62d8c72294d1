package client

import (
	"errors"
	"net/http"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"
)

func TestCheckNamesWhatIsWrong(t *testing.T) {
	for _, c := range []struct {
		word   string
		change func(*Config)
	}{
		{"no proxy", func(c *Config) { c.Endpoints = nil }},
		{"at most 16", func(c *Config) { c.Endpoints = make([]string, 17) }},
		{"not an endpoint", func(c *Config) { c.Endpoints = []string{"two words"} }},
		{"65535", func(c *Config) { c.Endpoints = []string{"https://vpn.example.net:70000/"} }},
		{"{target}", func(c *Config) { c.Endpoints, c.Target = []string{"https://vpn.example.net/"}, "10.0.0.0/8" }},
		// RFC 9484, section 4.6.
		{"bits set", func(c *Config) { c.Target = "10.0.0.1/8" }},
		{"zone", func(c *Config) { c.Target = "fe80::1%eth0" }},
		{"ipproto", func(c *Config) { c.IPProto = "256" }},

		{"transport", func(c *Config) { c.Transport = "quic" }},
		{"web proxy", func(c *Config) { c.HTTPSProxy = "socks5://user:" + labToken + "@host" }},
		{"PEM", func(c *Config) { c.CA = []byte("text") }},
		{"pin", func(c *Config) { c.Pin = "sha256/short" }},
		{"--sni", func(c *Config) { c.SNI = "a\nb" }},
		{"--key", func(c *Config) { c.Cert = []byte("text") }},
		{"certificate cannot be used", func(c *Config) { c.Cert, c.Key = []byte("text"), []byte(labToken) }},
		{"line break", func(c *Config) { c.Token += "\r\nX: y" }},
		{"two sets", func(c *Config) { c.Username = "user" }},
		{"two sets", func(c *Config) { c.Header = http.Header{"authorization": {"Basic x"}} }},
		{"colon", func(c *Config) { c.Token, c.Username = "", "a:b" }},
		{"not the name", func(c *Config) { c.Header = http.Header{":path": {"/"}} }},
		{"control character", func(c *Config) { c.Header = http.Header{"X-Key": {labToken + "\n"}} }},
		// RFC 9297, section 3.2.
		{"belongs to the protocol", func(c *Config) { c.Header = http.Header{"content-length": {"0"}} }},
		{"the limit is", func(c *Config) { c.Header = http.Header{"X": {strings.Repeat("x", maxHeaderBytes)}} }},
		{"not an extension", func(c *Config) { c.Extensions = []string{"pong"} }},
		{"none alone", func(c *Config) { c.Extensions = []string{"none", "ping"} }},
		{"--retx-min", func(c *Config) { c.RetxMin, c.RetxMax = 5, 2 }},
		{"0 to 64", func(c *Config) { c.RetxMin = 65 }},
		{"576", func(c *Config) { c.MTU = 500 }},
		{"--rtt-target", func(c *Config) { c.RTTTarget = addr("224.0.0.1") }},
		{"--include", func(c *Config) { c.Include = []netip.Prefix{{}} }},
		{"resolver", func(c *Config) { c.DNS = []netip.Addr{netip.IPv4Unspecified()} }},
		{"DNS is off", func(c *Config) { c.DNS, c.NoDNS = []netip.Addr{origin4}, true }},
		{"add --userspace", func(c *Config) { c.SOCKS5 = "1080" }},
		{"kill switch", func(c *Config) { c.Userspace, c.KillSwitch = true, true }},
		{"--advertise", func(c *Config) { c.Userspace, c.Advertise = true, prefixes("10.0.0.0/8") }},
		{"nonsense", func(c *Config) { c.Userspace, c.Forwards = true, []string{"nonsense"} }},
	} {
		t.Run(c.word, func(t *testing.T) {
			cfg := Config{Endpoints: []string{labName}, Token: labToken}
			must(t, cfg.Check())
			c.change(&cfg)
			wantFailure(t, cfg.Check(), ErrConfig, c.word)
		})
	}
}

func TestPeersTextStaysOneShortLine(t *testing.T) {
	err := explain(&endpoint{host: labName, port: 443}, errors.New("\x1b[2J\r\n"+strings.Repeat("x", 5000)), false)
	wantFailure(t, err, ErrUnreachable, labName, "doctor")
	if n := len(err.Error()); n > maxErrorLen+3 {
		t.Errorf("%d bytes", n)
	}
}

func TestHostChangesAreRecordedByDefault(t *testing.T) {
	p, err := newPlan(Config{Endpoints: []string{labName}})
	if must(t, err); !filepath.IsAbs(p.StateDir) {
		t.Errorf("the state directory is %q", p.StateDir)
	}
}
