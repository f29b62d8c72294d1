package profile

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/store"
)

var minimal = Profile{"endpoint": {endpoint}, "token": {secret}}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want %q", err, text)
	}
}

func TestFormat1IsStillRead(t *testing.T) {
	s := Store{"testdata/v1"}
	p, err := s.Resolve(Request{Name: "work", Settings: Profile{"mtu": {"1400"}}})
	must(t, err)
	if cfg, err := p.Config(); err != nil || cfg.Token != secret || len(cfg.Exclude) != 2 || !cfg.KillSwitch || cfg.MTU != 1400 {
		t.Errorf("got %+v, %v", cfg, err)
	}
	want := Record{1, Profile{"endpoint": {endpoint}, "mtu": {"1300"}}, "work", true, true, &WebProxy{"http://web.example:3128", ".example.org"}}
	if last, err := s.Last(); err != nil || !reflect.DeepEqual(last, want) {
		t.Errorf("got %+v, %v", last, err)
	}
}

func TestSavedProfiles(t *testing.T) {
	s := Store{filepath.Join(t.TempDir(), "state")}
	must(t, s.Add("Work", minimal, false))
	if info, err := os.Stat(filepath.Join(s.Dir, "profiles/work.json")); err != nil || info.Mode() != 0o600 {
		t.Errorf("the file is %v, %v", info, err)
	}
	changed := minimal.With(Profile{"mtu": {"1300"}})
	wantError(t, s.Add("work", changed, false), "--replace")
	wantError(t, s.Add("work", Profile{}, true), "names no proxy")
	if got, err := s.Get("WORK"); err != nil || !reflect.DeepEqual(got, minimal) {
		t.Errorf("after two refusals it is %v, %v", got, err)
	}
	must(t, s.Add("work", changed, true))
	if shown, err := s.Show("work"); err != nil || shown["mtu"] != 1300 {
		t.Errorf("after replacing it is %v, %v", shown, err)
	}
	_, err := s.Get("works")
	wantError(t, err, `the nearest is "work"`)
	must(t, s.Remove("work"))
	wantError(t, s.Remove("work"), "no saved profile")
	_, err = s.Resolve(Request{})
	wantError(t, err, "no tunnel has been up yet")
}

func TestANameIsNeverAPath(t *testing.T) {
	s := Store{t.TempDir()}
	for _, name := range []string{"", "../last", "a/b", ".a", "a.b", "a\n", "-a", strings.Repeat("a", 65)} {
		_, err := s.Get(name)
		for _, err := range []error{err, s.Add(name, minimal, true), s.Remove(name)} {
			wantError(t, err, "not a profile name")
		}
	}
}

func TestNewerFilesAreKeptAndDamagedOnesCanBeReplaced(t *testing.T) {
	s := Store{t.TempDir()}
	const newer = `{"version": 2, "settings": "in a new form"}`
	paths := []string{write(t, filepath.Join(s.Dir, "profiles/new.json"), newer), write(t, filepath.Join(s.Dir, "last.json"), newer)}
	for i, err := range []error{s.Add("new", minimal, true), s.SetLast(Record{})} {
		if content, _ := os.ReadFile(paths[i]); !errors.Is(err, store.ErrNewer) || string(content) != newer {
			t.Errorf("%s gave %v, and now holds %s", paths[i], err, content)
		}
	}
	write(t, filepath.Join(s.Dir, "profiles/bad.json"), `{"vers`)
	must(t, s.Add("good", minimal, false))
	list, err := s.List()
	if err != nil || len(list) != 3 || !strings.Contains(list[0].Error, "damaged") || list[1].Endpoints[0] != endpoint || !strings.Contains(list[2].Error, "upgrade") {
		t.Errorf("the list is %+v, %v", list, err)
	}
	must(t, s.Add("bad", minimal, true))
}
