package carrier

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quic-go/qpack"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"github.com/quic-go/quic-go/quicvarint"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
)

// These tests speak HTTP/3 by hand, over a link in memory and in virtual time.

const (
	settingsWithDatagrams = "\x04\x02\x33\x01"
	connectIPFields       = ":method=CONNECT :protocol=connect-ip :scheme=https :authority=a :path=/ip"
)

func inBubble(t *testing.T, name string, test func(*testing.T)) {
	tcpConfigs() // uses real sockets
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

// serveInMemory returns the client's end of a link to s.
func serveInMemory(t *testing.T, s *Server) (client net.PacketConn, server netip.AddrPort) {
	near, far, _ := netlab.Pair(netlab.Symmetric(netlab.Shape{Delay: time.Millisecond}))
	s.TLS, _ = tcpConfigs()
	var serving sync.WaitGroup
	serving.Go(func() { _ = s.ServeH3(far) })
	t.Cleanup(func() {
		_, _ = s.Close(), near.Close()
		serving.Wait()
	})
	return near, far.AddrPort()
}

type handPeer struct {
	*quic.Conn
	t *testing.T
}

func dialByHand(t *testing.T, s *Server, settings string) handPeer {
	socket, server := serveInMemory(t, s)
	config := tcpDialer().TLS.Clone()
	config.ServerName, config.NextProtos = "example.com", []string{http3.NextProtoH3}
	conn, err := quic.Dial(t.Context(), socket, net.UDPAddrFromAddrPort(server), config, &quic.Config{EnableDatagrams: true})
	tcpMust(t, err)
	t.Cleanup(func() { _ = conn.CloseWithError(0, "") })
	control, err := conn.OpenUniStream()
	tcpMust(t, err)
	_, _ = io.WriteString(control, "\x00"+settings)
	return handPeer{conn, t}
}

func (p handPeer) request(fields string) *quic.Stream {
	var block bytes.Buffer
	encoder := qpack.NewEncoder(&block)
	for field := range strings.FieldsSeq(fields) {
		name, value, _ := strings.Cut(field, "=")
		tcpMust(p.t, encoder.WriteField(qpack.HeaderField{Name: name, Value: value}))
	}
	stream, err := p.OpenStream()
	tcpMust(p.t, err)
	_, _ = stream.Write(append(quicvarint.Append([]byte{0x01}, uint64(block.Len())), block.Bytes()...))
	return stream
}

// outcome returns the response's status, or the name of the error that ended the stream or connection.
func (handPeer) outcome(stream io.Reader) string {
	r := quicvarint.NewReader(stream)
	_, err := quicvarint.Read(r)
	if reset, ok := errors.AsType[*quic.StreamError](err); ok {
		return http3.ErrCode(reset.ErrorCode).String()
	}
	length, _ := quicvarint.Read(r)
	block, _ := io.ReadAll(io.LimitReader(r, int64(length)))
	status, _ := qpack.NewDecoder().Decode(block)()
	return status.Value
}

// closedWith names the error that the server closes the connection with, within a second.
func (p handPeer) closedWith() string {
	time.Sleep(time.Second)
	if closed, ok := errors.AsType[*quic.ApplicationError](context.Cause(p.Context())); ok {
		return http3.ErrCode(closed.ErrorCode).String()
	}
	return "open"
}

// heldTunnels hands out each tunnel, and keeps it open until its stream ends.
func heldTunnels() (*Server, <-chan Stream) {
	streams := make(chan Stream, 2)
	return tcpTunnels(func(s Stream) {
		streams <- s
		_, _ = io.Copy(io.Discard, s)
		s.Close(Done)
	}), streams
}

// RFC 9484 §4.4 and RFC 9297 §3.2.
func TestH3RequestRules(t *testing.T) {
	for _, c := range []struct{ from, to, want string }{
		{"", "", "200"},
		{"CONNECT", "GET", "H3_MESSAGE_ERROR"},
		{"connect-ip", "connect-udp", "404"},
		{":scheme=https", "", "H3_MESSAGE_ERROR"},
		{":authority=a", "", "H3_MESSAGE_ERROR"},
		{":path=/ip", "", "H3_MESSAGE_ERROR"},
		{"/ip", "/ip content-length=0", "400"},
		{"/ip", "/ip content-type=text/plain", "400"},
		{"/ip", "/ip transfer-encoding=chunked", "H3_MESSAGE_ERROR"},
	} {
		inBubble(t, c.from+" as "+c.to, func(t *testing.T) {
			p := dialByHand(t, tcpTunnels(tcpEcho), settingsWithDatagrams)
			if got := p.outcome(p.request(strings.Replace(connectIPFields, c.from, c.to, 1))); got != c.want {
				t.Errorf("got %s, want %s", got, c.want)
			}
		})
	}
}

// RFC 9484 §4.5 and RFC 9297 §3.2: on any other answer the client aborts the request.
func TestH3ResponseRules(t *testing.T) {
	for _, answer := range []string{"202", "204", "205", "206", "302 Location", "401", "200 Content-Length", "200 Content-Type"} {
		inBubble(t, answer, func(t *testing.T) {
			aborted := make(chan struct{})
			socket, server := serveInMemory(t, &Server{Handler: answerAndWait(aborted)})
			d := Dialer{TLS: tcpDialer().TLS.Clone(), ListenPacket: func(context.Context, netip.AddrPort) (net.PacketConn, error) { return socket, nil }}
			d.TLS.ServerName = "example.com"
			conn, err := d.DialH3(t.Context(), server)
			tcpMust(t, err)
			defer conn.Close()
			stream, _, err := conn.Connect(t.Context(), tcpURL, http.Header{"Answer": {answer}})
			if (err == nil) != (answer == "202") {
				t.Errorf("Connect: %v", err)
			}
			if err == nil {
				stream.Close(Overloaded)
			}
			start := time.Now()
			if <-aborted; time.Since(start) > time.Second {
				t.Error("the request was left open")
			}
		})
	}
}

// answerAndWait sends the status, and the field, that the request's Answer names.
func answerAndWait(aborted chan<- struct{}) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		code, field, hasField := strings.Cut(r.Header.Get("Answer"), " ")
		if hasField {
			w.Header().Set(field, "5")
		}
		status, _ := strconv.Atoi(code)
		w.WriteHeader(status)
		w.(http.Flusher).Flush()
		<-r.Context().Done()
		aborted <- struct{}{}
	}
}

// RFC 9297 §2.1.1.
func TestH3DatagramSetting(t *testing.T) {
	inBubble(t, "above 1 closes the connection", func(t *testing.T) {
		if got := dialByHand(t, tcpTunnels(tcpEcho), "\x04\x02\x33\x02").closedWith(); got != "H3_SETTINGS_ERROR" {
			t.Errorf("got %s", got)
		}
	})
	for settings, want := range map[string]bool{"\x04\x00": false, "\x04\x02\x33\x00": false, settingsWithDatagrams: true} {
		inBubble(t, "frames need the peer's 1", func(t *testing.T) {
			s, streams := heldTunnels()
			dialByHand(t, s, settings).request(connectIPFields)
			if got := (<-streams).Datagrams() != nil; got != want {
				t.Errorf("after SETTINGS %x, datagrams are in use: %v", settings, got)
			}
		})
	}
	// With no 0-RTT, no remembered value can be contradicted.
	inBubble(t, "the server announces it, and takes no 0-RTT", func(t *testing.T) {
		socket, server := serveInMemory(t, tcpTunnels(tcpEcho))
		transport := &quic.Transport{Conn: socket}
		defer transport.Close()
		config := tcpDialer().TLS.Clone()
		config.ServerName, config.NextProtos, config.ClientSessionCache = "example.com", []string{http3.NextProtoH3}, tls.NewLRUClientSessionCache(1)
		for _, resumed := range []bool{false, true} {
			conn, err := transport.DialEarly(t.Context(), net.UDPAddrFromAddrPort(server), config, &quic.Config{EnableDatagrams: true})
			tcpMust(t, err)
			client := (&http3.Transport{EnableDatagrams: true}).NewClientConn(conn)
			<-client.ReceivedSettings()
			time.Sleep(time.Second)
			settings, state := client.Settings(), conn.ConnectionState()
			if !settings.EnableDatagrams || !settings.EnableExtendedConnect || state.Used0RTT || state.TLS.DidResume != resumed {
				t.Errorf("settings %+v, 0-RTT %v, resumed %v", settings, state.Used0RTT, state.TLS.DidResume)
			}
			_ = conn.CloseWithError(0, "")
		}
	})
}

// RFC 9297 §2.1.
func TestH3QuarterStreamIDRules(t *testing.T) {
	for _, c := range []struct{ name, datagram, want string }{
		{"empty", "", "H3_DATAGRAM_ERROR"},
		{"truncated", "\x40", "H3_DATAGRAM_ERROR"},
		{"above 2^60-1", "\xd0\x00\x00\x00\x00\x00\x00\x00", "H3_DATAGRAM_ERROR"},
		{"beyond the stream limit", "\x7f\xff", "H3_ID_ERROR"},
		{"not yet open", "\x03x", "open"},
		{"closed", "\x00x", "open"},
	} {
		inBubble(t, c.name, func(t *testing.T) {
			s, streams := heldTunnels()
			p := dialByHand(t, s, settingsWithDatagrams)
			p.request(connectIPFields)
			(<-streams).Close(Done)
			p.request(connectIPFields)
			open := (<-streams).Datagrams()
			tcpMust(t, errors.Join(p.SendDatagram([]byte("\x40\x01mine")), p.SendDatagram([]byte(c.datagram))))
			var batch Batch
			got := p.closedWith()
			if open.Take(&batch); got != c.want || string(bytes.Join(batch.Received, nil)) != "mine" {
				t.Errorf("the connection is %s, want %s; the tunnel got %q", got, c.want, batch.Received)
			}
		})
	}
}

// RFC 9297 §2 and §2.1.
func TestH3DatagramsBelongToOpenTunnels(t *testing.T) {
	inBubble(t, "one on another request aborts it", func(t *testing.T) {
		p := dialByHand(t, &Server{Handler: http.HandlerFunc(func(http.ResponseWriter, *http.Request) { time.Sleep(time.Second) })}, settingsWithDatagrams)
		stream := p.request(":method=GET :scheme=https :authority=a :path=/")
		time.Sleep(time.Second / 2)
		tcpMust(t, p.SendDatagram([]byte("\x00x")))
		time.Sleep(time.Second)
		if got := p.outcome(stream); got != "H3_DATAGRAM_ERROR" {
			t.Errorf("got %s", got)
		}
	})
}

// RFC 9297 §3.3 and RFC 9114 §4.1.2.
func TestH3MalformedIsAStreamError(t *testing.T) {
	inBubble(t, "reset", func(t *testing.T) {
		s, streams := heldTunnels()
		p := dialByHand(t, s, settingsWithDatagrams)
		request := p.request(connectIPFields)
		status := p.outcome(request)
		(<-streams).Close(Malformed)
		if reset, state := p.outcome(request), p.closedWith(); status != "200" || reset != "H3_MESSAGE_ERROR" || state != "open" {
			t.Errorf("got %s, then %s; the connection is %s", status, reset, state)
		}
	})
}
