package platform

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/store"
)

const (
	clientJournal = "host-client.json"
	proxyJournal  = "host-proxy.json"

	// lockPatience is the time that a killed process gets to let go of its journal.
	lockPatience = time.Second
)

// A record is all that it takes to undo one process's changes. Each entry is
// saved before its change is made, so undoing must put up with changes that
// never happened.
type record struct {
	Version int `json:"version"`
	// Boot names the run of the kernel that was changed. A reboot undoes all but files.
	Boot string `json:"boot"`

	Sysctls    []sysctlChange `json:"sysctls,omitempty"`
	KillSwitch bool           `json:"kill_switch,omitempty"`
	// Hosts has the proxies' last known addresses, for when a kill switch keeps
	// a local resolver from asking.
	Hosts map[string][]netip.Addr `json:"hosts,omitempty"`

	// Linux.
	Table      int        `json:"table,omitempty"`    // also the first rule's priority
	Firewall   string     `json:"firewall,omitempty"` // the start of the nftables tables' names
	ResolvConf *savedFile `json:"resolv_conf,omitempty"`
	Resolvconf string     `json:"resolvconf,omitempty"` // our entry's name

	// macOS.
	Anchor  string `json:"anchor,omitempty"`
	PFToken string `json:"pf_token,omitempty"`
}

// A sysctlChange is undone only while the setting still has the value New. With
// no New, the kernel changes it as a side effect, and it is always put back.
type sysctlChange struct {
	Key string `json:"key"`
	Old string `json:"old"`
	New string `json:"new,omitempty"`
}

// A savedFile is what was at a path: a symbolic link, a file, or nothing.
type savedFile struct {
	Link    string      `json:"link,omitempty"`
	Content []byte      `json:"content,omitempty"`
	Mode    fs.FileMode `json:"mode,omitempty"`
	Missing bool        `json:"missing,omitempty"`
}

// A journal is a record on disk, and the sole right to it.
type journal struct {
	record
	path   string
	saved  []byte
	unlock func()
}

func openJournal(dir, name, boot string, patience time.Duration) (*journal, error) {
	if dir == "" {
		return nil, errors.New("there is no state directory to record changes to the host in")
	}
	path, err := filepath.Abs(filepath.Join(dir, name))
	if err != nil {
		return nil, err
	}
	j := &journal{path: path}
	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		if j.unlock, err = store.TryLock(path); err == nil {
			break
		}
		if !errors.Is(err, store.ErrLocked) || !time.Now().Before(deadline) {
			return nil, err
		}
	}
	// A power cut can leave an unsynced file empty or zeroed, and has undone its changes.
	if j.saved, err = os.ReadFile(path); err == nil && len(bytes.Trim(j.saved, "\x00")) > 0 {
		err = store.Decode(path, j.saved, &j.record)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		j.unlock()
		return nil, err
	}
	if j.Boot != boot {
		j.record = record{Boot: boot, ResolvConf: j.ResolvConf, Resolvconf: j.Resolvconf}
	}
	// Root may be cleaning up in a directory of another user's, and a key becomes a path.
	for _, c := range j.Sysctls {
		if !strings.HasPrefix(c.Key, "net") || strings.Contains(c.Key, "/../") {
			j.unlock()
			return nil, fmt.Errorf("%s is damaged: %.80q is not a network setting", path, c.Key)
		}
	}
	return j, nil
}

// save writes the record if it has changed. With nothing to undo there is no file.
func (j *journal) save() error {
	j.Version = store.Version
	data, err := store.Encode(j.record)
	if err != nil {
		return err
	}
	if blank, _ := store.Encode(record{Version: j.Version, Boot: j.Boot}); bytes.Equal(data, blank) {
		data = nil
	}
	switch {
	case bytes.Equal(data, j.saved):
	case data == nil:
		err = ignore(os.Remove(j.path), fs.ErrNotExist)
	case j.ResolvConf == nil && j.Resolvconf == "":
		err = store.WriteUnsynced(j.path, data)
	default:
		err = store.WriteFile(j.path, data)
	}
	if err != nil {
		return fmt.Errorf("record changes to the host: %w", err)
	}
	j.saved = data
	return nil
}

// slot tells apart the clients on one host, by their state directories.
func (j *journal) slot() int {
	const slots = 4000
	return int(crc32.ChecksumIEEE([]byte(j.path)) % slots)
}

// ignore returns nil if err is one of the harmless errors.
func ignore(err error, harmless ...error) error {
	for _, target := range harmless {
		if errors.Is(err, target) {
			return nil
		}
	}
	return err
}
