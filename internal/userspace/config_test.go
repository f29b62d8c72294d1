package userspace

import (
	"fmt"
	"net"
	"strings"
	"testing"
)

func TestListenersAreOnLoopbackUnlessToldOtherwise(t *testing.T) {
	for _, c := range []struct {
		cfg  Config
		want string
	}{
		{Config{SOCKS5: "1080", HTTPProxy: ":8080"}, "[socks5://127.0.0.1:1080 http://127.0.0.1:8080]"},
		{Config{SOCKS5: "localhost:1", HTTPProxy: "[::1]:1"}, "[socks5://127.0.0.1:1 http://[::1]:1]"},
		{Config{SOCKS5: "0.0.0.0:1080"}, "[socks5://0.0.0.0:1080]"},
		{Config{Forwards: []string{"22:db.test:2222"}}, "[tcp://127.0.0.1:22 -> db.test:2222]"},
		{Config{Forwards: []string{"udp:53:10.0.0.1:53", "tcp:53:10.0.0.1:53"}}, "[udp://127.0.0.1:53 -> 10.0.0.1:53 tcp://127.0.0.1:53 -> 10.0.0.1:53]"},
		{Config{Forwards: []string{"udp:[::]:5:[2001:db8::1]:6"}}, "[udp://[::]:5 -> [2001:db8::1]:6]"},
	} {
		if got, err := c.cfg.listeners(); err != nil || fmt.Sprint(got) != c.want {
			t.Errorf("%+v: got %v, %v; want %s", c.cfg, got, err, c.want)
		}
	}
}

func TestCheckNamesTheFault(t *testing.T) {
	for want, cfg := range map[string]Config{
		`"65536" is not a port`:  {SOCKS5: "65536"},
		`"eth0" is not an IP`:    {HTTPProxy: "eth0:80"},
		"address in brackets":    {SOCKS5: "::1:1080"},
		"need the same port":     {SOCKS5: "1080", Forwards: []string{"1080:a:1"}},
		"want [tcp:|udp:]":       {Forwards: []string{"80:80"}},
		`"sctp" is not an IP`:    {Forwards: []string{"sctp:1:a:1"}},
		`"a b" is neither`:       {Forwards: []string{"1:a b:1"}},
		"port cannot be 0":       {Forwards: []string{"1:a:0"}},
		"more than the 256":      {Forwards: make([]string, 257)},
		`"http" is not a port n`: {Forwards: []string{"1:a:http"}},
	} {
		if err := cfg.Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestStartWithAPortInUseLeavesNothingOpen(t *testing.T) {
	taken := must(net.Listen("tcp", "127.0.0.1:0"))
	defer taken.Close()
	_, err := Start(Config{SOCKS5: "0", HTTPProxy: taken.Addr().String()})
	if err == nil || !strings.Contains(err.Error(), taken.Addr().String()) {
		t.Errorf("got %v", err) // TestMain finds a listener that was left
	}
}

func FuzzParseForward(f *testing.F) {
	f.Add("udp:[::1]:53:[2001:db8::1]:53")
	f.Add("8080:example.test.:080")
	f.Fuzz(func(t *testing.T, text string) {
		l, err := parseForward(text)
		if err != nil {
			return
		}
		if again, err := parseForward(fmt.Sprintf("%s:%v:%s", l.Kind, l.Addr, l.Target)); again != l || err != nil {
			t.Fatalf("%v reads back as %v, %v", l, again, err)
		}
	})
}
