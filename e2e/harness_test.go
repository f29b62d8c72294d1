// Package e2e tests the real binary, on hosts in network namespaces. The
// harness*_test.go files hold what the tests share.
package e2e

import (
	"flag"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/labtest"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/product"
)

// patience bounds every wait. It is generous so that a busy machine fails no test.
const patience = 30 * time.Second

// The proxy's default endpoints.
var (
	endpoint4 = netip.AddrPortFrom(nslab.Proxy4, 443).String()
	endpoint6 = netip.AddrPortFrom(nslab.Proxy6, 443).String()
)

var binaryDir string

func TestMain(m *testing.M) {
	// Most tests only wait, so more run at once than there are processors,
	// unless -parallel says otherwise.
	_ = flag.Set("test.parallel", "8")
	code := m.Run()
	if binaryDir != "" {
		os.RemoveAll(binaryDir)
	}
	os.Exit(code)
}

var buildBinary = sync.OnceValues(func() (_ product.Binary, err error) {
	// The go command drops a cached result when a directory that the test read has changed.
	_ = filepath.WalkDir("..", func(_ string, d fs.DirEntry, err error) error {
		if err == nil && d.Name() == ".git" && d.IsDir() {
			return filepath.SkipDir
		}
		return nil
	})
	if binaryDir, err = os.MkdirTemp("", "tunnelctl-e2e"); err != nil {
		return "", err
	}
	if err := os.Chmod(binaryDir, 0o755); err != nil {
		return "", err
	}
	return product.Build(binaryDir)
})

// tunnelctl returns the binary, which any user may run.
func tunnelctl(t *testing.T) product.Binary {
	t.Helper()
	bin, err := buildBinary()
	must(t, err)
	return bin
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// eventually calls check until it returns nil, and returns how long that took.
func eventually(t *testing.T, what string, check func() error) time.Duration {
	t.Helper()
	start := time.Now()
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		err := check()
		if err == nil {
			return time.Since(start)
		}
		if time.Since(start) > patience {
			t.Fatalf("waited %v for %s: %v", patience, what, err)
		}
		time.Sleep(pause)
	}
}

// within is eventually for something promised within a time. Only a check that
// began too late and still failed breaks the promise, so slow polling does not.
func within(t *testing.T, promised time.Duration, what string, check func() error) {
	t.Helper()
	deadline := time.Now().Add(promised)
	took := eventually(t, what, func() error {
		t.Helper()
		late := time.Now().After(deadline)
		err := check()
		if err != nil && late {
			t.Fatalf("waited %v for %s: %v", promised, what, err)
		}
		return err
	})
	t.Logf("waited %v for %s", took.Round(time.Millisecond), what)
}

// unless turns a condition into the result of a check.
func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

// shaped is a link with one shape in both directions.
func shaped(s netlab.Shape) *netlab.Config { return new(netlab.Symmetric(s)) }

// A world is the usual lab for one test. The origin serves package traffic.
type world struct {
	*nslab.Topology
	t *testing.T

	client, proxy, origin *node
	router                *node // nil unless asked for

	defaultInvite string
}

func newWorld(t *testing.T, c nslab.Config) *world {
	t.Helper()
	labtest.Require(t, "ip", "nft")
	tunnelctl(t)
	w := &world{Topology: labtest.Topology(t, c), t: t}
	w.client, w.proxy, w.origin = newNode(t, w.Client), newNode(t, w.Proxy), newNode(t, w.Origin)
	if w.Router != nil {
		w.router = newNode(t, w.Router)
	}
	w.origin.serveTraffic()
	return w
}

// punctual puts the client and the proxy ahead of other work on the machine, for
// a test that would read a wait for the processor as a property of the link.
func (w *world) punctual() *world {
	w.client, w.proxy = w.client.under("nice", "-n", "-15"), w.proxy.under("nice", "-n", "-15")
	return w
}

// addHost adds a host with no link; see connect.
func (w *world) addHost(name string) *node {
	w.t.Helper()
	h, err := w.Host(name)
	must(w.t, err)
	return newNode(w.t, h)
}

// connect joins two hosts, with veth if shape is nil.
func (w *world) connect(a, b nslab.End, shape *netlab.Config) *netlab.Link {
	w.t.Helper()
	link, err := w.Connect(a, b, shape)
	must(w.t, err)
	return link
}

// inviteFile returns the path, on the client, of an invite for the user "laptop" at endpoint4.
func (w *world) inviteFile() string {
	w.t.Helper()
	if w.defaultInvite == "" {
		w.defaultInvite = w.client.write("/run/laptop.invite", w.proxy.invite("laptop", endpoint4).Invite)
	}
	return w.defaultInvite
}

// up brings the client up in the foreground with inviteFile. The proxy must be serving.
func (w *world) up(flags ...string) *process {
	w.t.Helper()
	return w.client.up(append([]string{w.inviteFile()}, flags...)...)
}

// tunnel starts a proxy with no flags and a client with these.
func (w *world) tunnel(upFlags ...string) (proxy, client *process) {
	w.t.Helper()
	return w.proxy.serve(), w.up(upFlags...)
}

// tail keeps a log short enough to read.
func tail(log string) string {
	const keep = 60
	lines := strings.Split(strings.TrimSpace(log), "\n")
	return strings.Join(lines[max(0, len(lines)-keep):], "\n")
}
