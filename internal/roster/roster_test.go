package roster

import (
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"
)

var now = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

// version1 has the token "abc".
const version1 = `{"version":1,"users":[{"name":"branch","token_sha256":"ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
"created":"2030-01-01T00:00:00Z","expires":"2030-02-01T00:00:00Z","grants":["192.168.20.0/24"]}]}`

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestIndexFindsOnlyTheRightTokenInTime(t *testing.T) {
	users, err := decode("users.json", []byte(version1))
	must(t, err)
	index, hash := NewIndex(users), HashOf("abc")
	if u := index.Find(hash, now); u == nil || u.Name != "branch" || u.Grants[0].String() != "192.168.20.0/24" {
		t.Errorf("found %+v", u)
	}
	if index.Find(hash, users[0].Expires) != nil {
		t.Error("an expired token is found")
	}
	if hash[len(hash)-1]++; index.Find(hash, now) != nil {
		t.Error("a hash that differs in its last byte is found")
	}
}

func TestAddAndRevoke(t *testing.T) {
	dir, token := t.TempDir(), NewToken()
	must(t, Add(dir, User{Name: "guest", Hash: HashOf(NewToken()), Created: now, Expires: now.Add(time.Hour)}))
	if err := Add(dir, User{Name: "guest", Created: now}); err == nil || !strings.Contains(err.Error(), "already") {
		t.Errorf("adding a name twice: %v", err)
	}
	must(t, Add(dir, User{Name: "guest", Hash: HashOf(token), Created: now.Add(time.Hour)}))
	users, err := Load(dir)
	if err != nil || len(users) != 1 || users[0].Hash != HashOf(token) {
		t.Fatalf("after replacing an expired user: %v, %v", users, err)
	}
	if data, _ := os.ReadFile(Path(dir)); strings.Contains(string(data), token) {
		t.Error("the token is stored")
	}
	must(t, Revoke(dir, "guest"))
	if err := Revoke(dir, "guest"); err == nil || !strings.Contains(err.Error(), "no user") {
		t.Errorf("revoking twice: %v", err)
	}
}

func TestAFileThatCannotBeReadIsLeftAlone(t *testing.T) {
	for text, want := range map[string]string{
		strings.Replace(version1, `"version":1`, `"version":2`, 1): "upgrade",
		strings.Replace(version1, "ba78", "", 1):                   "64 hexadecimal",
		strings.Replace(version1, "branch", `a\u001b[2J`, 1):       "name",
		version1[:50]: "damaged",
		"":            "damaged",
	} {
		dir := t.TempDir()
		must(t, os.WriteFile(Path(dir), []byte(text), 0o600))
		for _, err := range []error{Add(dir, User{Name: "new"}), Revoke(dir, "branch")} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%.30q: %v, want %q", text, err, want)
			}
		}
		if after, _ := os.ReadFile(Path(dir)); string(after) != text {
			t.Errorf("%.30q became %.30q", text, after)
		}
	}
}

func TestCheck(t *testing.T) {
	for name, ok := range map[string]bool{
		"laptop": true, "ops@example.net": true, "büro 2": true, "笔记本": true,
		"": false, "-x": false, "a\nb": false, "../x": false, "a\u202eb": false, strings.Repeat("a", 65): false,
	} {
		if err := (&User{Name: name}).Check(); (err == nil) != ok {
			t.Errorf("%q: %v", name, err)
		}
	}
	if (&User{Name: "a", Grants: []netip.Prefix{netip.MustParsePrefix("10.0.0.1/8")}}).Check() == nil {
		t.Error("a grant with host bits passes")
	}
}

var expiries = map[string]string{
	"90m": "2030-01-01T13:30:00Z", "30 D": "2030-01-31T12:00:00Z", "2030-06-01": "2030-06-01T00:00:00Z",
	"2030-06-01T10:00:00+02:00": "2030-06-01T08:00:00Z", "Never": "0001-01-01T00:00:00Z",
	"30": "", "0d": "", "-1h": "", "2029-12-31": "", "soon": "", "": "",
}

func TestParseExpiry(t *testing.T) {
	for text, want := range expiries {
		got, err := ParseExpiry(text, now)
		if (err != nil) != (want == "") || err == nil && got.Format(time.RFC3339) != want {
			t.Errorf("%q = %v, %v; want %q", text, got, err, want)
		}
	}
}

func FuzzParseExpiry(f *testing.F) {
	for text := range expiries {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		end, err := ParseExpiry(text, now)
		if _, unstorable := end.MarshalJSON(); err == nil && (unstorable != nil || (&User{Expires: end}).Expired(now)) {
			t.Errorf("%q gives %v", text, end)
		}
	})
}
