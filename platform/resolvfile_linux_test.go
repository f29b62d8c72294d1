package platform

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/resolvconf"
)

func TestResolvConfIsPutBack(t *testing.T) {
	const theirs = "# mine\nnameserver 192.168.1.1\nsearch home.example\noptions ndots:2"
	file := func(text string) savedFile { return savedFile{Content: []byte(text), Mode: 0o640} }
	write := func(text string) func(string) error {
		return func(path string) error { return os.WriteFile(path, []byte(text), 0o640) }
	}
	nothing := func(string) error { return nil }
	for name, c := range map[string]struct {
		before, meanwhile func(path string) error
		want              savedFile
	}{
		"a file":        {write(theirs), nothing, file(theirs)},
		"a long file":   {write(strings.Repeat("#\n", 500)), nothing, file(strings.Repeat("#\n", 500))},
		"no file":       {nothing, nothing, savedFile{Missing: true}},
		"a broken link": {func(path string) error { return os.Symlink("gone", path) }, nothing, savedFile{Link: "gone"}},
		"rewritten":     {write(theirs), write("nameserver 10.0.0.1\n"), file("nameserver 10.0.0.1\n")},
		"added to": {write(theirs), func(path string) error {
			return write(readText(path) + "options rotate\n")(path)
		}, file(theirs + "\noptions rotate\n")},
	} {
		// The meddling may or may not be seen before the end.
		for _, repaired := range []bool{false, true} {
			dir := t.TempDir()
			f := resolvFile{filepath.Join(dir, "resolv.conf"), newJournal(t, dir, "")}
			set := func() { check(t, f.set(addresses("100.96.0.1"), []string{"corp.example"}, new(pass))) }
			check(t, c.before(f.path))
			set()
			if got := readText(f.path); name == "a file" && got != resolvBegin+"nameserver 100.96.0.1\nsearch corp.example home.example\noptions ndots:2\n"+resolvEnd {
				t.Errorf("while up, the file is:\n%s", got)
			}
			if check(t, c.meanwhile(f.path)); repaired {
				set()
			}
			f.journal.unlock()
			f.journal = newJournal(t, dir, "") // as after a crash
			check(t, f.restore())
			if got, err := f.read(); err != nil || !reflect.DeepEqual(got, c.want) {
				t.Errorf("%s, repaired %v: got %+v (%v), want %+v", name, repaired, got, err, c.want)
			}
		}
	}
}

func TestASecondTunnelWaitsForResolvConf(t *testing.T) {
	const theirs = "nameserver 192.168.1.1\n"
	path := filepath.Join(t.TempDir(), "resolv.conf")
	check(t, os.WriteFile(path, []byte(theirs), 0o644))
	first, second := resolvFile{path, newJournal(t, t.TempDir(), "")}, resolvFile{path, newJournal(t, t.TempDir(), "")}
	expect := func(err error, server, why string) {
		t.Helper()
		if got := readText(path); err != nil || !reflect.DeepEqual(resolvconf.Nameservers(got), addresses(server)) {
			t.Fatalf("%s: the file is %q (%v)", why, got, err)
		}
	}
	check(t, first.set(addresses("100.96.0.1"), nil, new(pass)))
	var p pass
	expect(second.set(addresses("10.0.0.53"), nil, &p), "100.96.0.1", "the first tunnel keeps the file")
	if len(p.warnings) != 1 {
		t.Errorf("the warnings are %q", p.warnings)
	}
	expect(second.restore(), "100.96.0.1", "the second has nothing to put back")
	expect(first.restore(), "192.168.1.1", "the first puts back the host's")
	expect(second.set(addresses("10.0.0.53"), nil, new(pass)), "10.0.0.53", "the second then has its turn")
	expect(second.restore(), "192.168.1.1", "and puts back the same")
}
