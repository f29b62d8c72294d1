package daemon

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/tunnelctl/tunnelctl/client"
	"github.com/tunnelctl/tunnelctl/internal/control"
	"github.com/tunnelctl/tunnelctl/internal/profile"
	"github.com/tunnelctl/tunnelctl/internal/store"
)

// A fakeHost notes what keepers do to it. Its proxy "dead" refuses, and "silent" never answers.
type fakeHost struct {
	t      *testing.T
	dir    string
	events []string
	last   *fakeTunnel
}

type fakeTunnel struct {
	host *fakeHost
	cfg  client.Config
	err  error
}

func (f *fakeTunnel) name() string { return strings.TrimSuffix(f.cfg.Endpoints[0], ":443") }

func (f *fakeTunnel) note(event string) error {
	f.host.events = append(f.host.events, event+" "+f.name())
	return nil
}

func (f *fakeTunnel) Wait(ctx context.Context) error {
	switch f.name() {
	case "dead":
		return client.ErrUnreachable
	case "silent":
		<-ctx.Done()
	}
	return ctx.Err()
}

func (f *fakeTunnel) Set(s client.Settings) error { f.cfg.Settings = s; return f.note("set") }
func (f *fakeTunnel) Status() client.Status       { return client.Status{Endpoint: f.name()} }
func (f *fakeTunnel) Done() <-chan struct{}       { return nil }
func (f *fakeTunnel) Err() error                  { return f.err }
func (f *fakeTunnel) Close() error                { return f.note("close") }
func (f *fakeTunnel) Detach() error               { return f.note("detach") }

func newHost(t *testing.T) *fakeHost { return &fakeHost{t: t, dir: t.TempDir()} }

// keeper is a new process on the host.
func (h *fakeHost) keeper() *keeper {
	k := newKeeper(h.dir, slog.New(slog.DiscardHandler))
	k.cleanup = func(string) error { h.events = append(h.events, "cleanup"); return nil }
	k.start = func(cfg client.Config) (tunnel, error) {
		h.last = &fakeTunnel{host: h, cfg: cfg}
		return h.last, h.last.note("start")
	}
	return k
}

// expect checks a step's error, by part of its text, and what it did to the host.
func (h *fakeHost) expect(err error, wantErr, wantEvents string) {
	h.t.Helper()
	if (err == nil) != (wantErr == "") || err != nil && !strings.Contains(err.Error(), wantErr) {
		h.t.Fatalf("got the error %v, want %q", err, wantErr)
	}
	if got := strings.Join(h.events, ", "); got != wantEvents {
		h.t.Fatalf("the host saw %q, want %q", got, wantEvents)
	}
	h.events = nil
}

// settings reads words such as "mtu=1300".
func settings(words string) profile.Profile {
	p := profile.Profile{}
	for word := range strings.FieldsSeq(words) {
		key, value, _ := strings.Cut(word, "=")
		p[key] = []string{value}
	}
	return p
}

func up(k *keeper, words string) error {
	return k.up(context.Background(), upRequest{Request: profile.Request{Settings: settings(words)}})
}

func down(k *keeper) error {
	_, err := k.down()
	return err
}

func TestUpReconnectsOnlyWhenItMust(t *testing.T) {
	h := newHost(t)
	k := h.keeper()
	h.expect(up(k, "endpoint=a"), "", "start a")
	h.expect(up(k, "endpoint=a mtu=1300"), "", "set a")
	h.expect(up(k, "endpoint=b retx-min=9 retx-max=1"), "above retx-max", "")
	h.expect(up(k, "transport=h2"), "", "close a, start a")
	if h.last.cfg.MTU != 1300 {
		t.Error("flags without a target must go on top of the last tunnel")
	}
	h.last.err = client.ErrUnauthorized
	h.expect(up(k, ""), "", "close a, start a")
}

func TestAFailedUpGoesBack(t *testing.T) {
	h := newHost(t)
	k := h.keeper()
	h.expect(up(k, "endpoint=dead kill-switch=on"), "unreachable", "start dead, close dead")
	h.expect(up(k, ""), "no tunnel has been up", "")
	h.expect(up(k, "endpoint=a"), "", "start a")
	h.expect(up(k, "endpoint=dead"), "previous tunnel", "close a, start dead, close dead, start a")
	h.expect(h.keeper().resume(), "", "start a")
}

func TestAKillSwitchHoldsUntilDown(t *testing.T) {
	h := newHost(t)
	k := h.keeper()
	h.expect(up(k, "endpoint=a kill-switch=on"), "", "start a")
	h.expect(up(k, "endpoint=dead"), "previous tunnel", "detach a, start dead, detach dead, start a")
	afterCrash := h.keeper()
	h.expect(up(afterCrash, "endpoint=dead"), "kill switch holds", "start dead, detach dead")
	if s := afterCrash.status(); !strings.Contains(s.Error, "kill switch holds") {
		t.Errorf("status is %+v", s)
	}
	h.expect(down(afterCrash), "", "cleanup")
	h.expect(up(afterCrash, "endpoint=dead"), "unreachable", "start dead, close dead")
}

func TestOnlyATunnelThatWasUpComesBack(t *testing.T) {
	h := newHost(t)
	k := h.keeper()
	h.expect(up(k, "endpoint=a"), "", "start a")
	h.expect(k.set(settings("mtu=1300")), "", "set a")
	h.expect(k.end(false), "", "close a")
	h.expect(up(k, ""), "stopped", "")

	k = h.keeper()
	h.expect(k.resume(), "", "start a")
	if h.last.cfg.MTU != 1300 {
		t.Error("what was set is lost")
	}
	h.expect(down(k), "", "close a, cleanup")
	h.expect(k.set(settings("mtu=1400")), "no tunnel is up", "")
	h.expect(h.keeper().resume(), "", "cleanup")

	k = h.keeper()
	k.foreground = true
	h.expect(up(k, ""), "", "start a")
	h.expect(h.keeper().resume(), "", "cleanup") // its resolv.conf outlasts even a reboot

	h.expect(k.set(settings("kill-switch=on")), "", "set a")
	k = h.keeper()
	h.expect(k.resume(), "", "")
	if s := k.status(); !strings.Contains(s.Error, "kill switch holds") {
		t.Errorf("status is %+v", s)
	}
}

func TestDownInterruptsAnUpThatWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newHost(t)
		k := h.keeper()
		result := make(chan error)
		go func() { result <- up(k, "endpoint=silent") }()
		synctest.Wait()
		if k.status().Endpoint != "silent" {
			t.Error("status must answer meanwhile")
		}
		h.expect(errors.Join(down(k), <-result), "taken down", "start silent, close silent, cleanup")
		h.expect(up(k, "endpoint=a"), "", "start a")
	})
}

func TestUnreadableRecords(t *testing.T) {
	h := newHost(t)
	path := filepath.Join(h.dir, "last.json")
	h.expect(os.WriteFile(path, []byte(`{"version": 2}`), 0o600), "", "")
	k := h.keeper()
	h.expect(k.resume(), "", "")
	if !strings.Contains(k.status().Error, "upgrade") {
		t.Errorf("status is %+v", k.status())
	}
	h.expect(up(k, "endpoint=a"), store.ErrNewer.Error(), "")
	h.expect(down(k), "", "cleanup")

	h.expect(os.WriteFile(path, []byte(`{"vers`), 0o600), "", "")
	h.expect(up(k, ""), "damaged", "")
	h.expect(up(k, "endpoint=a"), "", "start a")
	h.expect(h.keeper().resume(), "", "start a")
}

func TestATunnelThatCannotBeRecordedStaysUpWithAWarning(t *testing.T) {
	h := newHost(t)
	h.expect(os.Mkdir(filepath.Join(h.dir, "last.json"), 0o700), "", "")
	k := h.keeper()
	h.expect(up(k, "endpoint=a"), "", "start a")
	if warnings := k.status().Warnings; len(warnings) != 1 || !strings.Contains(warnings[0], "restart") {
		t.Errorf("the warnings are %q", warnings)
	}
}

func TestTheCallersWebProxyIsUsed(t *testing.T) {
	env := &profile.WebProxy{URL: "web.example:3128", Except: ".inside.example"}
	for words, want := range map[string]string{
		"endpoint=a.example":                               "http://web.example:3128",
		"endpoint=https://a.inside.example/{target}":       "",
		"endpoint=a.example https-proxy=http://own.test:1": "http://own.test:1",
	} {
		cfg, err := newHost(t).keeper().config(profile.Record{Settings: settings(words), WebProxy: env})
		if err != nil || cfg.HTTPSProxy != want {
			t.Errorf("%s gave %q, %v", words, cfg.HTTPSProxy, err)
		}
	}
}

func TestWhatTheOperatorMayAsk(t *testing.T) {
	for _, test := range []struct {
		name, words string
		allowed     bool
	}{
		{"", "endpoint=a token=t ca-pem=x kill-switch=on advertise=10.0.0.0/24", true},
		{"", "endpoint=a qlog=dir", false},
		{"", "endpoint=a QLOG=dir", false},
		{"", "endpoint=a interface=other0", false},
		{"", "endpoint=a userspace=on socks5=22", false},
		{"", "endpoint=a token-file=file", false},
		{"work", "mtu=1300 transport=h2", true},
		{"work", "endpoint=b", false},
		{"work", "header=Host:b", false},
		{"", "pin=x", false},
		{"", "endpoint=, ca-pem=x", true}, // a whole profile, to which nothing stored is added
	} {
		r := profile.Request{Name: test.name, Settings: settings(test.words)}
		if err := permit(control.Caller{UID: 1000}, r); (err == nil) != test.allowed || err != nil && !errors.Is(err, control.ErrDenied) {
			t.Errorf("%+v gave %v", test, err)
		}
		if err := permit(control.Caller{Owner: true}, r); err != nil {
			t.Errorf("%+v by the owner gave %v", test, err)
		}
	}
}

func TestTheLogIsCapped(t *testing.T) {
	f, err := openLog(t.TempDir(), false)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	line := []byte(strings.Repeat("x", maxLogSize/4))
	for range 12 {
		_, err := CappedLog{f}.Write(line)
		if info, _ := f.Stat(); err != nil || info.Size() < int64(len(line)) || info.Size() > maxLogSize+int64(len(line)) {
			t.Fatalf("the log has %d bytes, %v", info.Size(), err)
		}
	}
}
