package carrier

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// tcpConfigs borrows httptest's certificate, which is for example.com and loopback.
var tcpConfigs = sync.OnceValues(func() (server, client *tls.Config) {
	web := httptest.NewTLSServer(nil)
	defer web.Close()
	return &tls.Config{Certificates: web.TLS.Certificates}, web.Client().Transport.(*http.Transport).TLSClientConfig
})

var tcpURL = &url.URL{Scheme: "https", Host: "example.com", Path: "/ip/*/", RawPath: "/ip/%2A/", RawQuery: "a=b"}

func tcpMust(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func overTCP(t *testing.T, test func(*testing.T, Transport)) {
	for _, transport := range []Transport{H2, H1} {
		t.Run(transport.String(), func(t *testing.T) { test(t, transport) })
	}
}

// tcpTunnels answers as a proxy would, and hands each tunnel to use.
func tcpTunnels(use func(Stream)) *Server {
	return &Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Seen", r.Host+r.URL.RequestURI()+" "+r.Header.Get("Authorization")+" "+r.Header.Get(wire.HeaderCapsuleProtocol))
		wire.SetTransportInfo(w.Header(), RequestInfo(r))
		switch isTunnel, err := CheckRequest(r); {
		case err != nil:
			w.WriteHeader(http.StatusBadRequest)
		case !isTunnel:
			w.WriteHeader(http.StatusNotFound)
		default:
			if stream, err := Accept(w, r); err == nil {
				use(stream)
			}
		}
	})}
}

func tcpEcho(s Stream) { _, _ = io.Copy(s, s) }

func tcpListen(t *testing.T) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	tcpMust(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

func tcpServeOn(t *testing.T, s *Server, l net.Listener) {
	if s.TLS == nil {
		s.TLS, _ = tcpConfigs()
	}
	done := make(chan error, 1)
	go func() { done <- s.ServeTLS(l) }()
	t.Cleanup(func() {
		if err := errors.Join(s.Close(), s.Close()); err != nil {
			t.Errorf("Close: %v", err)
		}
		if err := <-done; !errors.Is(err, http.ErrServerClosed) {
			t.Errorf("ServeTLS returned %v", err)
		}
	})
}

func tcpServe(t *testing.T, s *Server) (address string) {
	l := tcpListen(t)
	tcpServeOn(t, s, l)
	return l.Addr().String()
}

func tcpDialer() *Dialer {
	_, config := tcpConfigs()
	return &Dialer{TLS: config}
}

func tcpDial(t *testing.T, transport Transport, address string) Conn {
	t.Helper()
	conn, err := tcpDialer().DialTLS(t.Context(), transport, address, nil)
	tcpMust(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

func tcpConnect(t *testing.T, conn Conn) (Stream, *http.Response) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel() // the stream must outlive it
	stream, response, err := conn.Connect(ctx, tcpURL, http.Header{"Authorization": {"Bearer x"}})
	tcpMust(t, err)
	t.Cleanup(func() { stream.Close(Malformed) })
	return stream, response
}

func tcpRoundTrip(t *testing.T, s Stream, size int) {
	t.Helper()
	sent, got := make([]byte, size), make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	go func() { _, _ = s.Write(sent) }()
	if _, err := io.ReadFull(s, got); err != nil || !bytes.Equal(got, sent) {
		t.Fatalf("the echo differs: %v", err)
	}
}

// RFC 9484 §4.2 to §4.5, RFC 9297 §3.4.
func TestTCPTunnel(t *testing.T) {
	overTCP(t, func(t *testing.T, transport Transport) {
		address := tcpServe(t, tcpTunnels(tcpEcho))
		conn := tcpDial(t, transport, address)
		stream, response := tcpConnect(t, conn)
		if got := response.Header.Get("Seen"); got != "example.com/ip/%2A/?a=b Bearer x ?1" || !wire.Flag(response.Header, wire.HeaderCapsuleProtocol) {
			t.Errorf("the server saw %q and answered %v", got, response.Header)
		}
		if conn.Transport() != transport || stream.Transport() != transport || stream.Datagrams() != nil || stream.RemoteAddr().String() != address {
			t.Errorf("got %v to %v", stream.Transport(), stream.RemoteAddr())
		}
		tcpRoundTrip(t, stream, 1)
		tcpRoundTrip(t, stream, h2Window+1<<20)

		alpn := map[Transport]string{H2: "h2", H1: "http/1.1"}[transport]
		for port, info := range map[uint16]wire.TransportInfo{conn.RemoteAddr().Port(): stream.Info(), conn.LocalAddr().Port(): *wire.LatestTransportInfo(response.Header)} {
			if info.ALPN != alpn || info.DstPort != port || info.Cwnd == 0 || info.MSS == 0 || info.RTT == 0 || info.SendRate == 0 {
				t.Errorf("Transport-Info lacks figures: %+v", info)
			}
		}
		head, err := conn.Head(t.Context(), tcpURL, nil)
		if transport == H1 && !errors.Is(err, errors.ErrUnsupported) || transport == H2 && (err != nil || wire.LatestTransportInfo(head.Header) == nil) {
			t.Errorf("HEAD: %v", err)
		}
	})
}

func TestTCPSendBufferIsShortAtBothEnds(t *testing.T) {
	lowWater := make(chan int, 2)
	read := func(fd int) {
		n, _ := unix.GetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT)
		lowWater <- n
	}
	address := tcpServe(t, tcpTunnels(func(s Stream) { s.(*h2ServerStream).control(read) }))
	stream, _ := tcpConnect(t, tcpDial(t, H2, address))
	stream.(*h2Stream).control(read)
	if a, b := <-lowWater, <-lowWater; a != unsentLimit || b != unsentLimit {
		t.Errorf("TCP_NOTSENT_LOWAT is %d and %d", a, b)
	}
}

func TestTCPCleanEnds(t *testing.T) {
	overTCP(t, func(t *testing.T, transport Transport) {
		stream, _ := tcpConnect(t, tcpDial(t, transport, tcpServe(t, tcpTunnels(func(s Stream) { _, _ = io.WriteString(s, "last") }))))
		if got, err := io.ReadAll(stream); string(got) != "last" || err != nil {
			t.Errorf("the client read %q, %v", got, err)
		}

		ended := make(chan error)
		stream, _ = tcpConnect(t, tcpDial(t, transport, tcpServe(t, tcpTunnels(func(s Stream) {
			_, err := io.ReadAll(s)
			ended <- err
		}))))
		stream.Close(Done)
		if err := <-ended; err != nil {
			t.Errorf("the proxy read %v", err)
		}
	})
}

// RFC 9297 §3.3: a malformed capsule resets its stream alone.
func TestH2ResetSparesTheConnection(t *testing.T) {
	conn := tcpDial(t, H2, tcpServe(t, tcpTunnels(func(s Stream) {
		_, _ = io.CopyN(s, s, 2)
		_, _ = s.Read(make([]byte, 1))
		s.Close(Malformed)
	})))
	first, _ := tcpConnect(t, conn)
	second, _ := tcpConnect(t, conn)
	_, _ = io.WriteString(first, "abc")
	if _, err := io.ReadAll(first); err == nil {
		t.Error("the stream ended cleanly")
	}
	tcpRoundTrip(t, second, 2)
}

func TestTCPCloseUnblocks(t *testing.T) {
	// jam blocks a Read and a Write, and checks that Close frees both.
	jam := func(s Stream) {
		var calls sync.WaitGroup
		calls.Go(func() { _, _ = io.Copy(io.Discard, s) })
		calls.Go(func() { _, _ = s.Write(make([]byte, 2*h2Window)) })
		synctest.Wait()
		s.Close(Done)
		calls.Wait()
	}
	overTCP(t, func(t *testing.T, transport Transport) {
		tcpConfigs()
		for _, end := range []string{"client", "proxy"} {
			synctest.Test(t, func(t *testing.T) {
				streams, release := make(chan Stream), make(chan struct{})
				defer close(release)
				l := tcpServePipes(t, tcpTunnels(func(s Stream) {
					streams <- s
					<-release
				}))
				stream, _ := tcpConnect(t, l.dial(t, transport))
				if atProxy := <-streams; end == "proxy" {
					stream = atProxy
				}
				start := time.Now()
				if jam(stream); time.Since(start) > 2*closeGrace {
					t.Errorf("the %s took %v", end, time.Since(start))
				}
			})
		}
	})
}

// pipeListener is a network in memory, for virtual time.
type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func tcpServePipes(t *testing.T, s *Server) *pipeListener {
	l := &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
	tcpServeOn(t, s, l)
	return l
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error { l.once.Do(func() { close(l.closed) }); return nil }
func (*pipeListener) Addr() net.Addr { return &net.TCPAddr{} }

func (l *pipeListener) open(context.Context, string, string) (net.Conn, error) {
	client, server := net.Pipe()
	l.conns <- server
	return client, nil
}

func (l *pipeListener) dial(t *testing.T, transport Transport) Conn {
	t.Helper()
	d := tcpDialer()
	d.DialTCP = l.open
	conn, err := d.DialTLS(t.Context(), transport, "example.com:443", nil)
	tcpMust(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

func TestTCPConnectionsNeedATunnel(t *testing.T) {
	overTCP(t, func(t *testing.T, transport Transport) {
		tcpConfigs()
		synctest.Test(t, func(t *testing.T) {
			l := tcpServePipes(t, tcpTunnels(tcpEcho))
			stream, _ := tcpConnect(t, l.dial(t, transport))
			idle := l.dial(t, transport)
			silent, _ := l.open(t.Context(), "", "")
			start := time.Now()
			if _, err := io.ReadAll(silent); err != nil || time.Since(start) != tunnelTimeout {
				t.Errorf("a silent connection ended after %v: %v", time.Since(start), err)
			}
			time.Sleep(time.Hour)
			if _, _, err := idle.Connect(t.Context(), tcpURL, nil); err == nil {
				t.Error("a connection with no tunnel was kept")
			}
			tcpRoundTrip(t, stream, 10)
		})
	})
}

func TestTCPAdmission(t *testing.T) {
	tcpConfigs()
	synctest.Test(t, func(t *testing.T) {
		s, admit := tcpTunnels(tcpEcho), false
		s.MaxConns, s.Admit = 1, func(netip.AddrPort) bool { return admit }
		l, d := tcpServePipes(t, s), tcpDialer()
		d.DialTCP = l.open
		wantRefused := func(why string) {
			if _, err := d.DialTLS(t.Context(), H1, "example.com:443", nil); err == nil {
				t.Fatal("admitted " + why)
			}
		}
		wantRefused("against Admit")
		admit = true
		stream, _ := tcpConnect(t, l.dial(t, H1))
		wantRefused("past MaxConns")
		stream.Close(Done)
		time.Sleep(time.Second)
		l.dial(t, H1)
	})
}

func TestTCPDrainAndClose(t *testing.T) {
	overTCP(t, func(t *testing.T, transport Transport) {
		s := tcpTunnels(tcpEcho)
		address := tcpServe(t, s)
		conn := tcpDial(t, transport, address)
		stream, _ := tcpConnect(t, conn)
		s.Drain()
		if transport == H2 {
			<-conn.Draining()
		}
		if _, err := tcpDialer().DialTLS(t.Context(), transport, address, nil); err == nil {
			t.Error("a draining server took a connection")
		}
		tcpRoundTrip(t, stream, 10)
		tcpMust(t, s.Close())
		if _, err := stream.Read(make([]byte, 1)); err == nil {
			t.Error("the tunnel outlived its server")
		}
	})
}

func TestTCPRefusalAndCancellation(t *testing.T) {
	overTCP(t, func(t *testing.T, transport Transport) {
		ctx, cancel := context.WithCancel(t.Context())
		address := tcpServe(t, &Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Hang") != "" {
				cancel()
				<-r.Context().Done()
			}
			wire.SetProxyStatus(w.Header(), wire.ProxyStatus{Error: "dns_error"})
			w.WriteHeader(http.StatusBadGateway)
		})})
		_, response, err := tcpDial(t, transport, address).Connect(ctx, tcpURL, nil)
		if refused, ok := errors.AsType[*StatusError](err); !ok || *refused != (StatusError{502, "dns_error"}) || response == nil {
			t.Errorf("got %v", err)
		}
		if _, _, err := tcpDial(t, transport, address).Connect(ctx, tcpURL, http.Header{"Hang": {"1"}}); !errors.Is(err, context.Canceled) {
			t.Errorf("got %v, want the cancellation", err)
		}
	})
}

func TestTCPKeepsItsProtocolsInAPerClientConfig(t *testing.T) {
	s := tcpTunnels(tcpEcho)
	config, _ := tcpConfigs()
	s.TLS = &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return config, nil }}
	if got := tcpDial(t, H2, tcpServe(t, s)).Transport(); got != H2 {
		t.Errorf("got %v", got)
	}
}

// RFC 8441 §3. net/http's server stands for one without Extended CONNECT, which
// also shows that enabling it for ourselves has left the rest of the process alone.
func TestH2FallsBackWithoutExtendedConnect(t *testing.T) {
	if strings.Contains(os.Getenv("GODEBUG"), "http2xconnect") {
		t.Error("GODEBUG was left changed")
	}
	web := httptest.NewUnstartedServer(nil)
	web.EnableHTTP2, web.TLS = true, &tls.Config{NextProtos: []string{alpnH2, alpnH1}}
	web.StartTLS()
	defer web.Close()
	if got := tcpDial(t, H2, web.Listener.Addr().String()).Transport(); got != H1 {
		t.Errorf("got %v", got)
	}
}

func TestWebProxy(t *testing.T) {
	target := tcpServe(t, tcpTunnels(tcpEcho))
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodConnect || r.RequestURI != "example.com:443" || r.Header.Get("Proxy-Authorization") != "Basic YUBiOnNlY3JldA==" {
			w.WriteHeader(http.StatusProxyAuthRequired)
			return
		}
		far, err := net.Dial("tcp", target)
		if err != nil {
			return
		}
		near, _, _ := http.NewResponseController(w).Hijack()
		defer near.Close()
		_, _ = io.WriteString(near, "HTTP/1.0 200 Connection established\r\n\r\n")
		go func() { _, _ = io.Copy(far, near); far.Close() }()
		_, _ = io.Copy(near, far)
	}))
	defer web.Close()
	dial := func(transport Transport, scheme, password string) (Conn, error) {
		webProxy := &url.URL{Scheme: scheme, Host: web.Listener.Addr().String(), User: url.UserPassword("a@b", password)}
		return tcpDialer().DialTLS(t.Context(), transport, "example.com:443", webProxy)
	}
	overTCP(t, func(t *testing.T, transport Transport) {
		conn, err := dial(transport, "http", "secret")
		tcpMust(t, err)
		defer conn.Close()
		stream, _ := tcpConnect(t, conn)
		tcpRoundTrip(t, stream, 1000)
	})
	for scheme, cause := range map[string]string{"http": "407", "socks5": "socks5://", "https": "tls"} {
		_, err := dial(H2, scheme, "mistaken")
		if _, isVerdict := errors.AsType[*StatusError](err); err == nil || isVerdict || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "mistaken") {
			t.Errorf("%s: got %v, want %q", scheme, err, cause)
		}
	}
}
