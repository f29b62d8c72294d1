package userspace

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"syscall"
	"testing"

	"golang.org/x/net/proxy"

	"github.com/tunnelctl/tunnelctl/internal/drop"
)

const (
	hello      = "\x05\x01\x00"
	helloReply = "\x05\x00"
	originIPv4 = "\x01\xc6\x33\x64\x02"
)

func TestSOCKSConnectsByAddressAndByName(t *testing.T) {
	w := newWorld(t, Config{SOCKS5: "0"})
	dialer := must(proxy.SOCKS5("tcp", w.Listeners()[0].Addr.String(), nil, nil))
	for _, to := range []string{"198.51.100.2:7", "[2001:db8::2]:7", "origin.test:7"} {
		checkStream(t, open(t, must(dialer.Dial("tcp", to))), 1<<20)
	}
}

func TestSOCKSKeepsDataSentAheadOfItsReply(t *testing.T) {
	c := newWorld(t, Config{SOCKS5: "0"}).local(t, "tcp", 0)
	must(io.WriteString(c, hello+"\x05\x01\x00"+originIPv4+"\x00\x07early"))
	got := make([]byte, 2+10+5)
	if _, err := io.ReadFull(c, got); err != nil || string(got[12:]) != "early" {
		t.Errorf("got %q, %v", got, err)
	}
}

// RFC 1928 §3 and §6.
func TestSOCKSRepliesSayWhy(t *testing.T) {
	w := newWorld(t, Config{SOCKS5: "0"})
	w.configure(t, Network{
		Addresses: []netip.Addr{client4}, DNS: []netip.Addr{origin4}, Routes: []netip.Prefix{netip.PrefixFrom(origin4, 24)},
	})
	failure := func(code string) string { return helloReply + "\x05" + code + "\x00\x01\x00\x00\x00\x00\x00\x00" }
	for name, c := range map[string]struct{ send, want string }{
		"only passwords":   {"\x05\x01\x02", "\x05\xff"},
		"version 4":        {"\x04\x01", ""},
		"closed port":      {hello + "\x05\x01\x00" + originIPv4 + "\x00\x09", failure("\x05")},
		"no route":         {hello + "\x05\x01\x00\x01\xcb\x00\x71\x01\x00\x07", failure("\x03")},
		"unknown name":     {hello + "\x05\x01\x00\x03\x0cmissing.test\x00\x07", failure("\x04")},
		"empty name":       {hello + "\x05\x01\x00\x03\x00\x00\x07", failure("\x04")},
		"BIND":             {hello + "\x05\x02\x00" + originIPv4 + "\x00\x07", failure("\x07")},
		"bad address type": {hello + "\x05\x01\x00\x09", failure("\x08")},
	} {
		conn := w.local(t, "tcp", 0)
		must(io.WriteString(conn, c.send))
		if got, err := io.ReadAll(conn); string(got) != c.want || err != nil {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, c.want)
		}
	}
	if got := socksCode(syscall.EACCES); got != socksNotAllowed {
		t.Errorf("a refusal by policy is reply %d", got)
	}
}

// associated returns the address of a new UDP association's relay.
func associated(t *testing.T, w *world) string {
	control := w.local(t, "tcp", 0)
	must(io.WriteString(control, hello+"\x05\x03\x00\x01\x00\x00\x00\x00\x00\x00"))
	must(io.ReadFull(control, make([]byte, 2+3)))
	return must(readSOCKSAddress(control)).String()
}

func datagramFor(to netip.Addr, payload []byte) []byte {
	return append(appendSOCKSAddress([]byte{0, 0, 0}, netip.AddrPortFrom(to, 7)), payload...)
}

// RFC 1928 §7.
func TestSOCKSRelaysTheDatagramsOfOneSocket(t *testing.T) {
	w := newWorld(t, Config{SOCKS5: "0"})
	relay := associated(t, w)
	c, stranger := open(t, must(net.Dial("udp", relay))), open(t, must(net.Dial("udp", relay)))
	for _, to := range []netip.Addr{origin4, origin6} {
		checkDatagram(t, c, datagramFor(to, noise(5000)), datagramFor(to, noise(5000)))
	}
	must(stranger.Write(datagramFor(origin4, []byte("not the owner"))))
	must(c.Write([]byte("\x00\x00\x01" + originIPv4 + "\x00\x07a fragment")))
	checkDatagram(t, c, []byte("\x00\x00\x00\x03\x0borigin.test\x00\x07by name"), datagramFor(origin4, []byte("by name")))
	if w.drops.Count(drop.Source) != 1 || w.drops.Count(drop.Malformed) != 1 {
		t.Errorf("drops: %v", w.drops.Snapshot())
	}
}

func TestIPv4IsReachedThroughNAT64WhenThereIsOnlyIPv6(t *testing.T) {
	w := newWorld(t, Config{SOCKS5: "0"})
	n := Network{Addresses: []netip.Addr{client6}, DNS: []netip.Addr{origin6}, PREF64: []netip.Prefix{netip.MustParsePrefix("64:ff9b::/96")}}
	w.configure(t, n)
	checkStream(t, open(t, must(w.DialContext(t.Context(), "tcp", "198.51.100.2:7"))), 100)

	// The reply must seem to come from the address that the program knows.
	serveUDP(t, must(w.origin.ListenPacket(netip.AddrPortFrom(origin64, 8))), bytes.Clone)
	datagram := []byte("\x00\x00\x00" + originIPv4 + "\x00\x08hello")
	checkDatagram(t, open(t, must(net.Dial("udp", associated(t, w)))), datagram, datagram)

	n.PREF64[0] = netip.MustParsePrefix("2001:db8:100::/40") // RFC 6052 §2.2: byte 8 stays zero
	if got := must(n.route(netip.MustParseAddrPort("192.0.2.33:1"))); got.String() != "[2001:db8:1c0:2:21::]:1" {
		t.Errorf("behind a /40: %v", got)
	}
}

func FuzzSOCKS(f *testing.F) {
	f.Add([]byte(hello + "\x05\x01\x00" + originIPv4 + "\x00\x07rest"))
	f.Add([]byte("\x05\x02\x02\x00\x05\x03\x00\x03\x01a\x00\x07"))
	f.Add(datagramFor(origin6, []byte("payload")))
	f.Fuzz(func(t *testing.T, input []byte) {
		in, out := bytes.NewReader(input), new(bytes.Buffer)
		_, to, err := readSOCKSRequest(struct {
			io.Reader
			io.Writer
		}{in, out})
		used := input[:len(input)-in.Len()]
		if len(used) > 257+3+259 || out.Len() > 12 {
			t.Fatalf("read %d bytes and wrote %d", len(used), out.Len())
		}
		if err == nil && (out.String() != helloReply || be.Uint16(used[len(used)-2:]) != to.port) {
			t.Fatalf("request for %v: used %q, answered %q", to, used, out)
		}
		if to, payload, ok := parseSOCKSDatagram(input); ok {
			if head := input[:len(input)-len(payload)]; head[2] != 0 || be.Uint16(head[len(head)-2:]) != to.port {
				t.Fatalf("datagram for %v has the header %q", to, head)
			}
		}
	})
}
