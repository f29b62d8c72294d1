package platform

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/resolvconf"
	"github.com/tunnelctl/tunnelctl/platform/internal/splitdns"
)

// linuxDNS puts a tunnel's name service in force through whatever is in charge.
type linuxDNS struct {
	journal  *journal
	notify   func()
	file     resolvFile
	resolved resolved

	servers   []netip.Addr     // the tunnel's, as last applied
	stub      *splitdns.Server // for split DNS, which resolv.conf cannot express
	entry     string           // what resolvconf has been given
	inotify   int
	stopWatch func()
}

func newLinuxDNS(j *journal) linuxDNS {
	return linuxDNS{journal: j, file: resolvFile{resolvconf.Path, j}}
}

func (d *linuxDNS) apply(want DNS, link netlink.Link, p *pass) error {
	if len(want.Servers) == 0 {
		return d.undo()
	}
	d.servers = want.Servers
	defer d.watchFile()
	if link != nil && resolvedListens() {
		if err := d.resolved.set(link.Attrs().Index, want, p, d.notify); err != nil {
			d.resolved.link = 0
			p.warnf("systemd-resolved cannot be set up (%v), so only %s names the tunnel's DNS", err, d.file.path)
		}
	} else {
		d.resolved.revert()
	}
	// Programs that read resolv.conf themselves may not be asking resolved.
	viaResolved := slices.Equal(resolvconf.Nameservers(d.file.original()), []netip.Addr{resolvedStub})
	if viaResolved && d.resolved.link != 0 {
		return d.undoFiles()
	}

	if d.journal.Resolvconf == "" && d.journal.ResolvConf == nil && resolvconfInCharge(d.file) {
		// Debian's resolvconf ranks entries by name, and tun* comes early.
		d.journal.Resolvconf = fmt.Sprint("tun.tunnelctl", d.journal.Table)
	}
	servers := want.Servers
	if want.takesAll() {
		defer d.stopStub()
	} else {
		if d.stub == nil {
			stub, err := splitdns.Listen(netip.AddrPortFrom(d.stubAddress(), 53))
			if err != nil {
				p.warnf("split DNS is not possible (%v), so every name goes to the tunnel's servers", err)
			}
			d.stub = stub
		}
		if d.stub != nil {
			d.stub.Route(want.Domains, port53(want.Servers), port53(d.stubUpstreams()))
			servers = []netip.Addr{d.stubAddress()}
		}
	}
	var err error
	if d.journal.Resolvconf != "" {
		err = d.setResolvconf(servers, want.Search, p)
	} else {
		err = d.file.set(servers, want.Search, p)
	}
	if err != nil {
		return fmt.Errorf("set the tunnel's DNS (--dns off leaves the host's alone): %w", err)
	}
	return nil
}

// stubAddress is a loopback address of this client's own.
func (d *linuxDNS) stubAddress() netip.Addr {
	return netip.AddrFrom4([4]byte{127, owner, byte(d.journal.Table >> 8), byte(d.journal.Table)})
}

func port53(servers []netip.Addr) []netip.AddrPort {
	list := make([]netip.AddrPort, len(servers))
	for i, addr := range servers {
		list[i] = netip.AddrPortFrom(addr, 53)
	}
	return list
}

// leaksByInterface reports whether the host's resolver binds queries to other interfaces.
func (d *linuxDNS) leaksByInterface() bool { return d.resolved.link != 0 }

func resolvconfInCharge(f resolvFile) bool {
	program, err := exec.LookPath("resolvconf")
	if err != nil || f.mounted() {
		return false
	}
	if program, _ = filepath.EvalSymlinks(program); filepath.Base(program) == "resolvectl" {
		return false // only a front for systemd-resolved
	}
	header, _, _ := strings.Cut(f.original(), "\nnameserver")
	return strings.HasPrefix(header, "#") && strings.Contains(header, "resolvconf")
}

func (d *linuxDNS) setResolvconf(servers []netip.Addr, search []string, p *pass) error {
	entry := resolvLines(servers, search, nil)
	if entry == d.entry {
		// The file may name a local cache, which resolvconf tells of our servers.
		named := resolvconf.Nameservers(readText(d.file.path))
		if slices.Contains(named, servers[0]) || len(named) > 0 && named[0].IsLoopback() {
			return nil
		}
		// Somebody has written over the file, or deleted our entry.
		if _, err := runCommand("", "resolvconf", "-u"); err != nil {
			return err
		}
	}
	if err := d.journal.save(); err != nil {
		return err
	}
	p.note("resolvconf")
	// openresolv takes these flags to mean first and alone; Debian's ignores them.
	if _, err := runCommand(entry, "resolvconf", "-a", d.journal.Resolvconf, "-m", "0", "-x"); err != nil {
		return err
	}
	d.entry = entry
	return nil
}

// hostServers are those that resolv.conf would name without us.
func (d *linuxDNS) hostServers() []netip.Addr {
	if d.journal.Resolvconf == "" {
		return resolvconf.Nameservers(d.file.original())
	}
	var text strings.Builder
	entries, _ := filepath.Glob("/run/resolvconf/[ik]*/*") // interface, interfaces or keys, by version
	for _, path := range entries {
		if filepath.Base(path) != d.journal.Resolvconf {
			text.WriteString(readText(path) + "\n")
		}
	}
	return resolvconf.Nameservers(text.String())
}

// stubUpstreams leaves out the local caches that take their own servers from
// resolv.conf or resolvconf, and so would send each query back to the stub.
func (d *linuxDNS) stubUpstreams() []netip.Addr {
	servers := d.hostServers()
	if slices.Contains(servers, resolvedStub) {
		servers = d.outsideServers()
	} else if d.journal.Resolvconf == "" {
		return servers
	}
	if remote := slices.DeleteFunc(slices.Clone(servers), netip.Addr.IsLoopback); len(remote) > 0 {
		return remote
	}
	return servers
}

// outsideServers looks through a local cache to the servers behind it, since the
// cache's own queries would go into the tunnel.
func (d *linuxDNS) outsideServers() []netip.Addr {
	servers := d.hostServers()
	if !slices.ContainsFunc(servers, netip.Addr.IsLoopback) {
		return servers
	}
	behind := resolvconf.Nameservers(readText("/run/systemd/resolve/resolv.conf") + "\n" + readText("/run/NetworkManager/no-stub-resolv.conf"))
	behind = slices.DeleteFunc(behind, func(a netip.Addr) bool { return a.IsLoopback() || slices.Contains(d.servers, a) })
	return append(behind, servers...)
}

// watchFile asks for notice of the next change to resolv.conf. If the system has
// no watch to spare, the regular checks find it.
func (d *linuxDNS) watchFile() {
	if d.stopWatch == nil {
		fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
		if err != nil {
			return
		}
		name := []byte(filepath.Base(d.file.path))
		d.inotify, d.stopWatch = fd, readNotices(fd, func(events []byte) bool {
			// Events about the file itself have no name.
			return bytes.Contains(events, name) || len(events) == unix.SizeofInotifyEvent
		}, d.notify)
	}
	_, _ = unix.InotifyAddWatch(d.inotify, filepath.Dir(d.file.path), unix.IN_CLOSE_WRITE|unix.IN_MOVED_TO|unix.IN_CREATE|unix.IN_DELETE)
	// Writes to a bind mount do not show in the directory.
	_, _ = unix.InotifyAddWatch(d.inotify, d.file.path, unix.IN_CLOSE_WRITE)
}

func (d *linuxDNS) undo() error {
	d.resolved.revert()
	d.servers = nil
	return d.undoFiles()
}

func (d *linuxDNS) undoFiles() error {
	defer d.stopStub()
	err := d.file.restore()
	if name := d.journal.Resolvconf; name != "" {
		if _, runErr := runCommand("", "resolvconf", "-d", name, "-f"); ignore(runErr, exec.ErrNotFound) != nil {
			return errors.Join(err, runErr)
		}
		d.journal.Resolvconf, d.entry = "", ""
	}
	return err
}

func (d *linuxDNS) stopStub() {
	if d.stub != nil {
		d.stub.Close()
		d.stub = nil
	}
}

func (d *linuxDNS) close() {
	d.stopStub()
	d.resolved.close()
	if d.stopWatch != nil {
		d.stopWatch()
	}
}
