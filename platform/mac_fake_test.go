package platform

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
)

const en0, en1, utun = 4, 5, 9

// A fakeMac is a model of macOS, written from its manual pages.
type fakeMac struct {
	mu       sync.Mutex
	ifaces   []macInterface
	table    []macRoute
	hidden   []netip.Prefix // routes that appear only when we try to add them
	settings map[string]string
	bound    map[int]int
	notify   func()

	anchors   map[string]string
	mainRules string
	tokens    map[string]bool
	lastToken int
	children  []*fakeChild
}

type fakeChild struct {
	mac  *fakeMac
	argv []string
	keys map[string]string // scutil's temporary ones
}

func newFakeMac() *fakeMac {
	return &fakeMac{
		ifaces: []macInterface{
			{name: "en0", index: en0, mtu: 1500, up: true, addrs: prefixes("192.168.1.5/24")},
			{name: "en1", index: en1, mtu: 1500, up: true, addrs: prefixes("10.7.0.5/24")},
			{name: "utun4", index: utun, mtu: 1500},
		},
		table: []macRoute{
			via("0.0.0.0/0", en0), via("::/0", en0),
			{dst: prefixes("192.168.1.0/24")[0], index: en0},
			{dst: prefixes("10.7.0.0/24")[0], index: en1},
		},
		settings:  map[string]string{"net.inet.ip.forwarding": "0", "net.inet6.ip6.forwarding": "0"},
		mainRules: "scrub-anchor \"com.apple/*\" all fragment reassemble\nanchor \"com.apple/*\" all\n",
		bound:     map[int]int{}, anchors: map[string]string{}, tokens: map[string]bool{},
	}
}

func via(dst string, index int) macRoute {
	return macRoute{dst: netip.MustParsePrefix(dst), gateway: netip.MustParseAddr("192.168.1.1"), index: index, static: true}
}

func (m *fakeMac) open(t *testing.T, dir string) *Client {
	t.Helper()
	j, err := openJournal(dir, clientJournal, "boot", 0)
	check(t, err)
	c, err := startClient(newKeeper(nil, j), newMacClient(m, j))
	check(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// crash ends c as SIGKILL would: nothing is undone, its device goes, and its
// children see the end of their input.
func (m *fakeMac) crash(c *Client) {
	_ = c.keeper.stop(func() error { return nil })
	m.closeDevice()
	for _, child := range m.children {
		if i := slices.Index(child.argv, pfctl); i >= 0 {
			_, _ = m.run("", pfctl, child.argv[i+1:]...)
		}
	}
	m.children = nil
}

// closeDevice leaves a fresh device in its place.
func (m *fakeMac) closeDevice() {
	m.table = slices.DeleteFunc(m.table, func(r macRoute) bool { return r.index == utun })
	m.ifaces[2] = macInterface{name: "utun4", index: utun, mtu: 1500}
}

// change alters the system behind the client's back, and gives notice.
func (m *fakeMac) change(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
	m.notify()
}

func (m *fakeMac) dnsKeys() string {
	var keys []string
	for _, child := range m.children {
		keys = slices.AppendSeq(keys, maps.Values(child.keys))
	}
	slices.Sort(keys)
	return strings.Join(keys, "\n")
}

func (m *fakeMac) String() string {
	var routes []string
	for _, r := range m.table {
		routes = append(routes, fmt.Sprint(r.dst, " ", r.index))
	}
	slices.Sort(routes)
	return fmt.Sprintln(m.ifaces, routes, m.settings, slices.Collect(maps.Values(m.anchors)), len(m.tokens), len(m.children), m.dnsKeys())
}

func (m *fakeMac) require(t *testing.T, want string) {
	t.Helper()
	if got := m.String(); got != want {
		t.Fatalf("the Mac has\n%s\nwant\n%s", got, want)
	}
}

// exit returns the interface by which an ordinary packet leaves, or 0 if pf blocks it.
func (m *fakeMac) exit(dst string) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	addr, best := netip.MustParseAddr(dst), macRoute{}
	for _, r := range m.table {
		if r.dst.Contains(addr) && !r.scoped && r.dst.Bits() > best.dst.Bits() {
			best = r
		}
	}
	for _, rules := range m.anchors {
		passed := best.index == utun && strings.Contains(rules, "pass out quick on utun4 ")
		blocks := strings.HasSuffix(rules, "block return out quick to <fenced>\n") && setOf(prefixes(fencedIn(rules)...)).Contains(addr)
		if len(m.tokens) > 0 && blocks && !passed {
			return 0
		}
	}
	return best.index
}

func fencedIn(rules string) []string {
	_, list, _ := strings.Cut(rules, "{")
	list, _, _ = strings.Cut(list, "}")
	return strings.Fields(list)
}

func (m *fakeMac) getSysctl(key string) (string, error) { return m.settings[key], nil }
func (m *fakeMac) setSysctl(key, value string) error    { m.settings[key] = value; return nil }
func (m *fakeMac) bind(fd, index int) error             { m.bound[fd] = index; return nil }

func (m *fakeMac) watch(notify func()) (func(), error) {
	m.notify = notify
	return func() {}, nil
}

func (m *fakeMac) interfaces() ([]macInterface, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.ifaces), nil
}

func (m *fakeMac) routes() ([]macRoute, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.table), nil
}

func (m *fakeMac) addRoute(dst netip.Prefix, index int) error {
	if slices.Contains(m.hidden, dst) {
		m.table, m.hidden = append(m.table, via(dst.String(), en0)), nil
		m.notify()
	}
	if slices.ContainsFunc(m.table, func(r macRoute) bool { return r.dst == dst && !r.scoped }) {
		return syscall.EEXIST
	}
	m.table = append(m.table, macRoute{dst: dst, index: index, static: true})
	return nil
}

// Like the kernel, deleteRoute goes by the destination alone.
func (m *fakeMac) deleteRoute(dst netip.Prefix, _ int) error {
	m.table = slices.DeleteFunc(m.table, func(r macRoute) bool { return r.dst == dst && !r.scoped })
	return nil
}

func (m *fakeMac) run(input, name string, args ...string) (string, error) {
	switch line := strings.Join(args, " "); {
	case name == "/sbin/ifconfig":
		m.ifconfig(&m.ifaces[2], args[1:])
	case name == scutil && line == "--dns":
		return "DNS configuration\n  nameserver[0] : 100.96.0.1\nDNS configuration (for scoped queries)\n  nameserver[0] : 192.168.1.1\n", nil
	case name == scutil:
		for _, child := range m.children {
			if value := child.keys[strings.Fields(input)[1]]; value != "" {
				return value, nil
			}
		}
	case line == "-E":
		m.lastToken++
		m.tokens[strconv.Itoa(m.lastToken)] = true
		return fmt.Sprintf("pf enabled\nToken : %d\n", m.lastToken), nil
	case args[0] == "-X":
		delete(m.tokens, args[1])
	case line == "-s info":
		return map[bool]string{true: "Status: Enabled", false: "Status: Disabled"}[len(m.tokens) > 0], nil
	case line == "-s rules":
		return m.mainRules, nil
	case strings.HasSuffix(line, "-f -"):
		m.anchors[args[1]] = input
	case strings.HasSuffix(line, "-s rules"):
		return m.anchors[args[1]], nil
	case strings.HasSuffix(line, "-T show"):
		return strings.Join(fencedIn(m.anchors[args[1]]), "\n"), nil
	case strings.HasSuffix(line, "-F rules"), strings.HasSuffix(line, "-F Tables"):
		delete(m.anchors, args[1])
	default:
		return "", fmt.Errorf("the model has no command %s %s", name, line)
	}
	return "", nil
}

func (m *fakeMac) ifconfig(i *macInterface, args []string) {
	switch args[0] {
	case "up":
		i.up = true
	case "mtu":
		i.mtu, _ = strconv.Atoi(args[1])
	default:
		addr := hostPrefixes(addresses(args[1]))[0]
		i.addrs = slices.DeleteFunc(slices.Clone(i.addrs), func(p netip.Prefix) bool { return p == addr })
		if args[len(args)-1] == "alias" {
			i.addrs = append(i.addrs, addr)
			slices.SortFunc(i.addrs, netip.Prefix.Compare)
		} else {
			m.table = slices.DeleteFunc(m.table, func(r macRoute) bool { return r.index == i.index && is4(r.dst) == is4(addr) })
		}
	}
}

func (m *fakeMac) hold(name string, args ...string) (heldProgram, error) {
	child := &fakeChild{m, append([]string{name}, args...), map[string]string{}}
	m.children = append(m.children, child)
	return child, nil
}

func (c *fakeChild) send(script string) error {
	var dict []string
	for line := range strings.Lines(script) {
		switch words := strings.Fields(line); {
		case len(line) >= 2048:
			return fmt.Errorf("scutil cannot read a line of %d bytes", len(line))
		case words[0] == "d.init":
			dict = nil
		case words[0] == "d.add":
			dict = append(dict, words[1:]...)
		case words[0] == "remove":
			delete(c.keys, words[1])
		case words[0] == "add" && words[2] == "temporary" && c.keys[words[1]] == "":
			c.keys[words[1]] = strings.Join(dict, " ")
		default:
			return fmt.Errorf("%q would fail, or outlive scutil", line)
		}
	}
	return nil
}

func (c *fakeChild) kill() {
	c.mac.children = slices.DeleteFunc(c.mac.children, func(other *fakeChild) bool { return other == c })
}
