package platform

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/resolvconf"
)

// Our part of resolv.conf lies between these lines. Only a file with the first is undone.
const (
	resolvBegin = "# Written by tunnelctl. \"tunnelctl down\" puts back what was here.\n"
	resolvEnd   = "# End of tunnelctl's part.\n"
)

// resolvLines returns the settings as resolv.conf has them.
func resolvLines(servers []netip.Addr, search, options []string) string {
	var b strings.Builder
	for _, server := range servers {
		b.WriteString("nameserver " + server.String() + "\n")
	}
	if len(search) > 0 {
		b.WriteString("search " + strings.Join(search, " ") + "\n")
	}
	if len(options) > 0 {
		b.WriteString("options " + strings.Join(options, " ") + "\n")
	}
	return b.String()
}

// A resolvFile is a resolv.conf that no service is in charge of.
type resolvFile struct {
	path    string
	journal *journal
}

// original returns the text that the file would have without us.
func (f resolvFile) original() string {
	switch saved := f.journal.ResolvConf; {
	case saved == nil:
		return readText(f.path)
	case filepath.IsAbs(saved.Link):
		return readText(saved.Link)
	case saved.Link != "":
		return readText(filepath.Join(filepath.Dir(f.path), saved.Link))
	default:
		return string(saved.Content)
	}
}

// mounted reports whether the file, or what it links to, is a bind mount. It
// then belongs to this container or namespace, while /etc may not.
func (f resolvFile) mounted() bool {
	var stat unix.Statx_t
	return unix.Statx(unix.AT_FDCWD, f.path, 0, 0, &stat) == nil && stat.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
}

func (f resolvFile) read() (savedFile, error) {
	if target, err := os.Readlink(f.path); err == nil && !f.mounted() {
		return savedFile{Link: target}, nil
	}
	info, err := os.Stat(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return savedFile{Missing: true}, nil
	}
	if err != nil {
		return savedFile{}, err
	}
	if info.Size() == 0 && time.Since(info.ModTime()).Abs() < time.Second {
		time.Sleep(50 * time.Millisecond) // somebody is between emptying and filling it
	}
	content, err := os.ReadFile(f.path)
	return savedFile{Content: content, Mode: info.Mode().Perm()}, err
}

// adopt updates the record of what to put back from what is there now.
func (f resolvFile) adopt(now savedFile) (ours bool) {
	before, rest, ours := strings.Cut(string(now.Content), resolvBegin)
	if !ours {
		f.journal.ResolvConf = &now
		return false
	}
	saved := cmp.Or(f.journal.ResolvConf, &savedFile{Mode: now.Mode})
	f.journal.ResolvConf = saved
	// Lines added around our part are meant for the host's own file.
	_, after, _ := strings.Cut(rest, resolvEnd)
	for line := range strings.Lines(before + after) {
		line = strings.TrimSpace(line)
		if line != "" && saved.Link == "" && !slices.Contains(strings.Split(string(saved.Content), "\n"), line) {
			if n := len(saved.Content); n > 0 && saved.Content[n-1] != '\n' {
				line = "\n" + line
			}
			saved.Content, saved.Missing = append(saved.Content, line+"\n"...), false
		}
	}
	return true
}

// set makes the file name these servers. The host's options stay, and its search
// domains follow the tunnel's.
func (f resolvFile) set(servers []netip.Addr, search []string, p *pass) error {
	now, err := f.read()
	if err != nil {
		return err
	}
	// Taking over would leave neither tunnel knowing what to put back.
	if f.journal.ResolvConf == nil && strings.Contains(string(now.Content), resolvBegin) {
		p.warnf("this tunnel's DNS is not in force, because one with another --state-dir has written %s: take that down, or delete its lines", f.path)
		return nil
	}
	f.adopt(now)
	if err := f.journal.save(); err != nil {
		return err
	}
	original := f.original()
	search = slices.Clone(search)
	for _, domain := range resolvconf.Values(original, "search", "domain") {
		if !slices.Contains(search, domain) {
			search = append(search, domain)
		}
	}
	want := resolvBegin + resolvLines(servers, search, resolvconf.Values(original, "options")) + resolvEnd
	if string(now.Content) == want {
		return nil
	}
	p.note("resolv.conf")
	return f.write(now, savedFile{Content: []byte(want)})
}

// restore puts back what was there, unless somebody has replaced our file since.
func (f resolvFile) restore() error {
	if f.journal.ResolvConf == nil {
		return nil
	}
	now, err := f.read()
	if err == nil && f.adopt(now) {
		err = f.write(now, *f.journal.ResolvConf)
	}
	if err != nil {
		return fmt.Errorf("put back %s: %w", f.path, err)
	}
	_ = os.Remove(f.temporary())
	f.journal.ResolvConf = nil
	return nil
}

func (f resolvFile) temporary() string { return f.path + ".tunnelctl" }

func (f resolvFile) write(now, want savedFile) error {
	if want.Missing {
		return os.Remove(f.path)
	}
	if want.Link == "" && now.Link == "" && !now.Missing {
		return overwrite(f.path, want.Content, len(now.Content))
	}
	temp := f.temporary()
	_ = os.Remove(temp)
	var err error
	if want.Link != "" {
		err = os.Symlink(want.Link, temp)
	} else if err = os.WriteFile(temp, want.Content, 0o644); err == nil {
		err = os.Chmod(temp, cmp.Or(want.Mode, 0o644)) // whatever the umask
	}
	if err != nil {
		return err
	}
	return os.Rename(temp, f.path)
}

// overwrite keeps the file's owner, mode and label, and works on a bind mount.
// One write covers all of the old content, so the file is never empty or mixed.
func overwrite(path string, content []byte, oldSize int) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	padding := strings.Repeat("\n", max(0, oldSize-len(content)))
	if _, err = file.WriteString(string(content) + padding); err == nil {
		err = file.Truncate(int64(len(content)))
	}
	return errors.Join(err, file.Close())
}

// readText returns a file's content, or "" if it cannot be read.
func readText(path string) string {
	data, _ := os.ReadFile(path)
	return string(data)
}
