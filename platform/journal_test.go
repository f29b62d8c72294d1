package platform

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/store"
)

func newJournal(t *testing.T, dir, boot string) *journal {
	t.Helper()
	j, err := openJournal(dir, clientJournal, boot, 0)
	check(t, err)
	t.Cleanup(j.unlock)
	return j
}

func TestJournalKeepsOnlyFilesAcrossAReboot(t *testing.T) {
	dir := t.TempDir()
	j := newJournal(t, dir, "first")
	j.KillSwitch, j.Sysctls, j.ResolvConf = true, []sysctlChange{{"a", "0", "1"}}, &savedFile{Link: "b"}
	check(t, j.save())
	if _, err := openJournal(dir, clientJournal, "first", 0); !errors.Is(err, store.ErrLocked) {
		t.Errorf("a second process got %v", err)
	}
	j.unlock()

	j = newJournal(t, dir, "second")
	if j.KillSwitch || j.Sysctls != nil || j.ResolvConf == nil {
		t.Fatalf("after a reboot the record is %+v", j.record)
	}
	j.ResolvConf = nil
	check(t, j.save())
	if _, err := os.Stat(j.path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("an empty record leaves a file: %v", err)
	}
}

func TestJournalEmptiedByAPowerCutIsNoObstacle(t *testing.T) {
	for _, content := range []string{"", "\x00\x00\x00"} {
		dir := t.TempDir()
		check(t, os.WriteFile(filepath.Join(dir, clientJournal), []byte(content), 0o600))
		j := newJournal(t, dir, "second")
		j.KillSwitch = true
		check(t, j.save())
		j.unlock()
		if !newJournal(t, dir, "second").KillSwitch {
			t.Errorf("the record written over %q is lost", content)
		}
	}
}

func TestJournalNamesOnlyNetworkSettings(t *testing.T) {
	for key, want := range map[string]bool{
		"net/ipv4/conf/eth0.7/forwarding": true, "net.inet.ip.forwarding": true,
		"kernel/hostname": false, "net/../kernel/hostname": false, "../../file": false,
	} {
		dir := t.TempDir()
		j := newJournal(t, dir, "")
		j.Sysctls = []sysctlChange{{Key: key, Old: "0"}}
		check(t, j.save())
		j.unlock()
		j, err := openJournal(dir, clientJournal, "", 0)
		if err == nil {
			j.unlock()
		}
		if (err == nil) != want {
			t.Errorf("%s gave %v", key, err)
		}
	}
}

func TestCleanupLeavesANewerJournalAlone(t *testing.T) {
	dir := t.TempDir()
	check(t, Cleanup(filepath.Join(dir, "none")))
	const newer = `{"version": 2}`
	path := filepath.Join(dir, clientJournal)
	check(t, os.WriteFile(path, []byte(newer), 0o600))
	if err := Cleanup(dir); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("got %v, want advice to upgrade", err)
	}
	if data, _ := os.ReadFile(path); string(data) != newer {
		t.Errorf("the journal is now %q", data)
	}
}

func TestSysctlIsRecordedBeforeItIsChanged(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "state")
	j, sys := newJournal(t, dir, ""), &fakeMac{settings: map[string]string{"a": "0", "b": "1"}}
	check(t, changeSysctls(sys, j, sysctlChange{"a", "0", "1"}, sysctlChange{"b", "1", "2"}))
	sys.settings["b"] = "0" // the administrator's choice, which stays
	check(t, restoreSysctls(sys, j))

	check(t, os.RemoveAll(dir))
	check(t, os.WriteFile(dir, nil, 0o600))
	if changeSysctls(sys, j, sysctlChange{"a", "0", "3"}) == nil {
		t.Error("a change that cannot be recorded is no error")
	}
	if sys.settings["a"] != "0" || sys.settings["b"] != "0" {
		t.Errorf("the settings are %v", sys.settings)
	}
}

func TestKeeperBoundsItsChecks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k, checks := newKeeper(nil, newJournal(t, t.TempDir(), "")), 0
		k.watch(func() { checks++ }, func() { t.Error("woke without sleeping") })
		for range 10_000 {
			k.notices.Raise()
			time.Sleep(time.Millisecond)
		}
		check(t, k.stop(func() error { return nil }))
		if checks < 50 || checks > 100 {
			t.Errorf("ten seconds of notices brought %d checks", checks)
		}
	})
}

func TestOnlyAJumpOfTheWallClockIsAWake(t *testing.T) {
	if !slept(time.Hour, tick) || !slept(-time.Minute, tick) || slept(time.Minute, time.Minute) || slept(tick+time.Millisecond, tick) {
		t.Error("a wake is the wall clock moving against the monotonic one, either way, by seconds")
	}
}
