package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/netlab/labtest"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/traffic"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// The two resolvers of a dnsWorld give different answers.
var (
	lanAnswer    = netip.MustParseAddr("203.0.113.1")
	tunnelAnswer = netip.MustParseAddr("203.0.113.2")
	lanResolver  = "nameserver " + nslab.Gateway4.String() + "\n"
)

// A dnsWorld has one resolver on the client's LAN and one behind the proxy.
type dnsWorld struct {
	*world
	link        *leakWatch
	lan, tunnel *traffic.DNSServer
}

func newDNSWorld(t *testing.T, serveFlags ...string) dnsWorld {
	t.Helper()
	w, link := leakWorld(t)
	w.proxy.serve(append([]string{"--dns", nslab.Origin4.String()}, serveFlags...)...)
	w.client.write("/etc/resolv.conf", lanResolver)
	return dnsWorld{w, link, w.router.serveDNS(nslab.Gateway4, lanAnswer), w.origin.serveDNS(nslab.Origin4, tunnelAnswer)}
}

var splitDNSFlags = []string{"--route", "198.51.100.0/24", "--dns-domain", "corp.example", "--search-domain", "hq.corp.example"}

func (w dnsWorld) resolves(name string, want netip.Addr) error {
	o := w.client.finish(w.client.as(nslab.Nobody).withEnv("RES_OPTIONS=timeout:1 attempts:1").command("getent", "ahostsv4", name))
	return unless(strings.Contains(o.stdout, want.String()), "%s is %q, want %s", name, o.stdout, want)
}

func (w dnsWorld) awaitAnswer(name string, want netip.Addr) {
	w.t.Helper()
	eventually(w.t, "the right resolver to answer", func() error { return w.resolves(name, want) })
}

func (w dnsWorld) requireSplit() {
	w.t.Helper()
	w.awaitAnswer("wiki.CORP.example", tunnelAnswer)
	w.awaitAnswer("printer", tunnelAnswer)
	w.awaitAnswer("www.notcorp.example", lanAnswer)
	inside := func(name string) bool { return strings.HasSuffix(name, ".corp.example") }
	if asked := w.lan.Asked(); slices.ContainsFunc(asked, inside) {
		w.t.Errorf("the LAN's resolver was asked for %v", asked)
	}
	if asked := w.tunnel.Asked(); !slices.Contains(asked, "printer.hq.corp.example") || slices.Contains(asked, "www.notcorp.example") {
		w.t.Errorf("the tunnel's resolver was asked for %v", asked)
	}
}

func TestDNSHoldsWhateverResolvConfIs(t *testing.T) {
	t.Parallel()
	const newer = "nameserver 192.168.7.53\n"
	for name, c := range map[string]struct{ prepare, rewrite string }{
		"file":         {"chmod 664 /etc/resolv.conf", "cat /run/newer >/etc/resolv.conf"},
		"renamed over": {"true", "cp /run/newer /etc/new; mv /etc/new /etc/resolv.conf"},
		"symlink":      {"mv /etc/resolv.conf /run/r; ln -s ../run/r /etc/resolv.conf", "ln -sf /run/newer /etc/resolv.conf"},
		"bind mount":   {"cp /etc/resolv.conf /run/r; mount --bind /run/r /etc/resolv.conf", "cat /run/newer >/run/r"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newDNSWorld(t)
			w.client.write("/run/newer", newer)
			w.client.sh(c.prepare)
			before := w.client.snapshot()
			client := w.up()
			w.awaitAnswer("www.example.com", tunnelAnswer)
			client.stop()
			w.client.requireSnapshot(before)

			w.up()
			w.client.sh(c.rewrite)
			w.awaitAnswer("www.example.com", tunnelAnswer)
			w.link.requireNone()
			w.client.ctl("down")
			if got := w.client.read("/etc/resolv.conf"); got != newer {
				t.Errorf("down left %q, want the newer %q", got, newer)
			}
			if isLink := strings.HasPrefix(w.client.sh("stat -c %F /etc/resolv.conf"), "symbolic"); isLink != (name == "symlink") {
				t.Errorf("resolv.conf is a link: %v", isLink)
			}
		})
	}
}

func TestDNSIsSplitWithOnlyResolvConf(t *testing.T) {
	t.Parallel()
	w := newDNSWorld(t, splitDNSFlags...)
	before := w.client.snapshot()
	client := w.up()
	w.requireSplit()
	client.stop()
	w.client.requireSnapshot(before)
}

func TestDNSThroughResolvconf(t *testing.T) {
	t.Parallel()
	program, hooks := labtest.ServicePath(t, "/sbin/resolvconf"), labtest.ServicePath(t, "/lib/resolvconf/libc")
	w := newDNSWorld(t)
	w.client.write("/etc/resolvconf.conf", "resolv_conf=/etc/resolv.conf\nlibc_restart=true\nLIBEXECDIR="+filepath.Dir(hooks)+"\n")
	w.client.sh("mkdir /run/bin; ln -s " + program + " /run/bin/resolvconf")
	w.client = w.client.withEnv("PATH=/run/bin:/usr/sbin:/usr/bin:/sbin:/bin")
	lease := fmt.Sprintf("printf %q | resolvconf -a eth0.dhcp", lanResolver)
	w.client.sh(lease)
	before := w.client.snapshot()

	client := w.up()
	w.awaitAnswer("www.example.com", tunnelAnswer)
	w.client.sh("resolvconf -d eth0.dhcp; " + lease)
	if got := w.client.read("/etc/resolv.conf"); !strings.Contains(got, "resolvconf") || strings.Contains(got, lanResolver) {
		t.Errorf("want resolvconf's own file with only the tunnel's server, got:\n%s", got)
	}
	w.link.requireNone()
	client.kill()
	w.client.ctl("down")
	w.client.requireSnapshot(before)
}

const resolvedBusConfig = `<busconfig>
<listen>unix:path=/run/dbus/system_bus_socket</listen><auth>EXTERNAL</auth>
<policy context="default"><allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy>
</busconfig>`

// startResolved puts systemd-resolved in charge, on a bus of the client's own,
// with the LAN's resolver and domain as DHCP would give them.
func (w dnsWorld) startResolved() {
	w.t.Helper()
	bus := labtest.Service(w.t, "/usr/bin/dbus-daemon", "--nofork", "--config-file=/run/bus.conf")
	resolved := labtest.Service(w.t, "/lib/systemd/systemd-resolved")
	w.client.write("/run/bus.conf", resolvedBusConfig)
	w.client.write("/etc/systemd/resolved.conf", "[Resolve]\nFallbackDNS=\nLLMNR=no\nMulticastDNS=no\nDNSSEC=no\n")
	w.client.sh(`
		mkdir -p /run/dbus /run/systemd
		ln -sf ../run/systemd/resolve/stub-resolv.conf /etc/resolv.conf
		grep -q ^systemd-resolve: /etc/passwd || echo systemd-resolve:x:64053:64053::/:/bin/false >>/etc/passwd`)
	w.client.spawn(bus)
	eventually(w.t, "the bus", func() error { _, err := w.Client.Run("test", "-S", "/run/dbus/system_bus_socket"); return err })
	w.client.spawn(resolved)
	eventually(w.t, "systemd-resolved", func() error { return w.resolvectl("dns", "eth0", nslab.Gateway4.String()) })
	must(w.t, w.resolvectl("domain", "eth0", "home.example"))
	w.awaitAnswer("before.example.com", lanAnswer)
}

func (w dnsWorld) resolvectl(args ...string) error {
	_, err := w.Client.Output(labtest.Service(w.t, "/usr/bin/resolvectl", args...))
	return err
}

func TestDNSThroughResolvedNeverReachesTheLAN(t *testing.T) {
	t.Parallel()
	w := newDNSWorld(t)
	w.startResolved()
	before := w.client.snapshot()
	client := w.up()
	w.link.take()
	must(t, w.resolves("www.example.com", tunnelAnswer))
	w.client.sh("test -L /etc/resolv.conf")
	// resolved would send these to the LAN in spite of the routing domain.
	_ = w.resolves("nas.home.example", tunnelAnswer)
	must(t, w.resolvectl("domain", "eth0", "~."))
	w.awaitAnswer("greedy.example.com", tunnelAnswer)
	w.link.requireNone()

	must(t, w.resolvectl("domain", "eth0", "home.example"))
	client.stop()
	w.awaitAnswer("after.example.com", lanAnswer)
	w.client.requireSnapshot(before)
}

func TestDNSIsSplitThroughResolved(t *testing.T) {
	t.Parallel()
	w := newDNSWorld(t, splitDNSFlags...)
	w.startResolved()
	must(t, w.resolvectl("domain", "eth0", ""))
	w.up()
	w.requireSplit()
	must(t, w.resolvectl("revert", w.client.status().Interface))
	w.client.sh("ip link set eth0 alias changed") // any change brings the next check forward
	w.awaitAnswer("again.corp.example", tunnelAnswer)
}

// pushCapsules plays a proxy over HTTP/1.1 that answers each request with these capsules.
func (w *world) pushCapsules(listen netip.AddrPort, cert tls.Certificate, capsules ...wire.Capsule) {
	w.t.Helper()
	reply := []byte("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: connect-ip\r\nCapsule-Protocol: ?1\r\n\r\n")
	for _, c := range capsules {
		reply = wire.AppendCapsule(reply, c)
	}
	listener, err := w.Proxy.ListenTCP(listen, nslab.Cubic)
	must(w.t, err)
	server := &http.Server{Handler: http.HandlerFunc(func(rw http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(rw).Hijack(); err == nil {
			defer conn.Close()
			_, _ = conn.Write(reply)
			_, _ = io.Copy(io.Discard, conn)
		}
	})}
	go func() {
		_ = server.Serve(tls.NewListener(listener, &tls.Config{Certificates: []tls.Certificate{cert}}))
	}()
	w.t.Cleanup(func() { server.Close() })
}

func TestDNSRefusesDomainsThatAreNotNames(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nslab.Config{})
	cert := w.certify()
	before := w.client.snapshot()
	offer := func(port int, domain string) []string {
		listen := netip.AddrPortFrom(nslab.Proxy4, uint16(port))
		w.pushCapsules(listen, cert.TLS,
			wire.DNSAssign{Configs: []wire.DNSConfig{{
				Nameservers:     []wire.Nameserver{{ServicePriority: 1, IPv4Addresses: []netip.Addr{nslab.Origin4}}},
				InternalDomains: []string{domain}, SearchDomains: []string{domain},
			}}},
			wire.RouteAdvertisement{Routes: wire.Routes([]netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")}, 0)},
			wire.AddressAssign{Addresses: []wire.Address{{Prefix: netip.MustParsePrefix("100.96.0.2/32")}}})
		return []string{"https://" + listen.String() + "/", "--transport", "h1", "--ca", certFile}
	}

	client := w.client.up(offer(4000, "good.example")...)
	if got := w.client.read("/etc/resolv.conf"); !strings.Contains(got, "search good.example") {
		t.Fatalf("a good name did not reach resolv.conf:\n%s", got)
	}
	client.stop()
	for i, domain := range []string{"a/b", "../../run/x", "a..b", "a\nnameserver 192.0.2.66", `a"b`, "a'b"} {
		o := w.client.try(append([]string{"up", "--foreground"}, offer(4001+i, domain)...)...)
		if o.code != 1 || !strings.Contains(o.stderr, "not a domain name") || strings.Contains(o.stderr, "\nnameserver") {
			t.Errorf("%q: exit %d, want a refusal\n%s", domain, o.code, o.stderr)
		}
		w.client.requireSnapshot(before)
	}
}
