package userspace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"syscall"
	"testing"
)

func TestHTTPProxyConnects(t *testing.T) {
	c := newWorld(t, Config{HTTPProxy: "0"}).local(t, "tcp", 0)
	must(io.WriteString(c, "CONNECT origin.test:7 HTTP/1.1\r\nHost: origin.test:7\r\n\r\nearly"))
	const want = "HTTP/1.1 200 Connection established\r\n\r\nearly"
	got := make([]byte, len(want))
	if _, err := io.ReadFull(c, got); err != nil || string(got) != want {
		t.Fatalf("got %q, %v", got, err)
	}
	checkStream(t, c, 1<<20)
}

func TestHTTPProxyForwardsPlainRequests(t *testing.T) {
	w := newWorld(t, Config{HTTPProxy: "0"})
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s %s %v %s", r.Host, r.RequestURI, r.Header, must(io.ReadAll(r.Body)))
	})}
	defer server.Close()
	listener := must(w.origin.Listen(port(80)))
	go func() { _ = server.Serve(listener) }()

	for request, want := range map[string]string{
		// The proxy adds nothing, and keeps to itself what is meant for it.
		"POST http://origin.test/a?b;c HTTP/1.1\r\nProxy-Authorization: x\r\nProxy-Connection: y\r\nContent-Length: 2": "200 origin.test /a?b;c map[Content-Length:[2]] hi",
		"GET http://missing.test/ HTTP/1.1": "502 tunnelctl: lookup missing.test: no such host",
		"CONNECT origin.test:9 HTTP/1.1":    "502 tunnelctl: dial tcp 198.51.100.2:9: connection refused",
		"CONNECT origin.test HTTP/1.1":      "400 tunnelctl: CONNECT needs HOST:PORT",
		"GET / HTTP/1.1":                    "400 tunnelctl: this is a proxy",
	} {
		c := w.local(t, "tcp", 0)
		must(io.WriteString(c, request+"\r\nHost: origin.test\r\n\r\nhi"))
		response := must(http.ReadResponse(bufio.NewReader(c), nil))
		if got := fmt.Sprintf("%d %s", response.StatusCode, must(io.ReadAll(response.Body))); !strings.HasPrefix(got, want) {
			t.Errorf("%q: got %q, want %q", request, got, want)
		}
	}
}

func TestForwardsKeepSendersApart(t *testing.T) {
	w := newWorld(t, Config{Forwards: []string{"0:origin:7", "udp:0:origin:7"}})
	checkStream(t, w.local(t, "tcp", 0), 1<<20)
	first := w.local(t, "udp", 1)
	for i := range maxSenders + 10 { // displaces the first, which must then start afresh
		c := first
		if i > 0 {
			c = w.local(t, "udp", 1)
		}
		checkDatagram(t, c, fmt.Append(nil, i), fmt.Append(nil, i))
	}
	checkDatagram(t, first, noise(3000), noise(3000))
}

func TestFailuresReachTheProgramAsResets(t *testing.T) {
	w := newWorld(t, Config{Forwards: []string{"0:origin:8", "0:origin:9", "0:origin:7"}})
	serveTCP(t, must(w.origin.Listen(port(8))), func(c net.Conn) {
		_, _ = c.Read(make([]byte, 1))
		reset(c)
	})
	for i, what := range []string{"origin's reset", "closed port", "Close"} {
		c, err := net.Dial("tcp", w.Listeners()[i].Addr.String())
		if err == nil {
			_, err = open(t, c).Write([]byte("x"))
		}
		if err == nil && what == "Close" {
			must(c.Read(make([]byte, 1)))
			w.Close()
		}
		if err == nil {
			_, err = io.ReadAll(c)
		}
		if !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("%s: got %v", what, err)
		}
	}
}

func TestListenerHoldsBackConnectionsPastItsBound(t *testing.T) {
	tcp := must(net.ListenTCP("tcp", &net.TCPAddr{IP: loopback4.AsSlice()}))
	defer tcp.Close()
	l := &limitedListener{tcp, make(chan struct{}, 1), t.Context()}
	for range 2 {
		open(t, must(net.Dial("tcp", tcp.Addr().String())))
	}
	first := must(l.Accept())
	if len(l.slots) != cap(l.slots) {
		t.Fatal("an open connection holds no slot")
	}
	first.Close()
	first.Close() // gives back one slot, not two
	must(l.Accept()).Close()
}

func TestDialRefusesAtOnceWhereTheTunnelDoesNotLead(t *testing.T) {
	h := must(Start(Config{}))
	defer h.Close()
	for _, to := range []string{"origin.test:7", "198.51.100.2:7"} {
		if _, err := h.DialContext(t.Context(), "tcp", to); !errors.Is(err, errNotUp) {
			t.Errorf("%s before Configure: %v", to, err)
		}
	}
	n := Network{Addresses: []netip.Addr{client4}, Routes: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}}
	for _, to := range []string{"[2001:db8::2]:7", "0.0.0.0:7", "127.0.0.1:7"} {
		if _, err := n.route(netip.MustParseAddrPort(to)); !errors.Is(err, syscall.ENETUNREACH) {
			t.Errorf("%s: %v", to, err)
		}
	}
}
