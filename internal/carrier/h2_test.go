package carrier

import (
	"bytes"
	"crypto/tls"
	"io"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// h2Ask sends one header block, and returns the status or "reset".
func h2Ask(t *testing.T, address, fields string) string {
	t.Helper()
	config := tcpDialer().TLS.Clone()
	config.NextProtos = []string{alpnH2}
	conn, err := tls.Dial("tcp", address, config)
	tcpMust(t, err)
	defer conn.Close()
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for field := range strings.FieldsSeq(fields) {
		name, value, _ := strings.Cut(field, "=")
		tcpMust(t, encoder.WriteField(hpack.HeaderField{Name: name, Value: value}))
	}
	_, _ = io.WriteString(conn, http2.ClientPreface)
	framer := http2.NewFramer(conn, conn)
	framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	tcpMust(t, framer.WriteSettings())
	tcpMust(t, framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: block.Bytes(), EndHeaders: true}))
	for {
		frame, err := framer.ReadFrame()
		tcpMust(t, err)
		switch frame := frame.(type) {
		case *http2.MetaHeadersFrame:
			return frame.PseudoValue("status")
		case *http2.RSTStreamFrame:
			return "reset"
		}
	}
}

// RFC 9484 §4.4 and RFC 9297 §3.2.
func TestH2RequestRules(t *testing.T) {
	address := tcpServe(t, tcpTunnels(tcpEcho))
	for _, c := range []struct{ from, to, want string }{
		{"", "", "200"},
		{"CONNECT", "GET", "400"},
		{"connect-ip", "connect-udp", "404"},
		{":authority=a", "", "400"},
		{":path=/ip", "", "reset"},
		{"/ip", "/ip content-length=0", "400"},
		{"/ip", "/ip content-type=text/plain", "400"},
		{"/ip", "/ip transfer-encoding=chunked", "400"},
	} {
		if got := h2Ask(t, address, strings.Replace(connectIPFields, c.from, c.to, 1)); got != c.want {
			t.Errorf("with %q for %q: got %s, want %s", c.to, c.from, got, c.want)
		}
	}
}

// RFC 9484 §4.5 and RFC 9297 §3.2: on any other answer the client aborts the request.
func TestH2ResponseRules(t *testing.T) {
	aborted := make(chan struct{})
	conn := tcpDial(t, H2, tcpServe(t, &Server{Handler: answerAndWait(aborted)}))
	for _, answer := range []string{"204", "205", "206", "302 Location", "401", "200 Content-Length", "200 Content-Type"} {
		if _, _, err := conn.Connect(t.Context(), tcpURL, http.Header{"Answer": {answer}}); err == nil {
			t.Fatalf("%s opened a tunnel", answer)
		}
		<-aborted
	}
	stream, _, err := conn.Connect(t.Context(), tcpURL, http.Header{"Answer": {"202"}})
	tcpMust(t, err)
	stream.Close(Overloaded)
	<-aborted
}
