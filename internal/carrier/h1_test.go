package carrier

import (
	"bufio"
	"crypto/tls"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/tunnelctl/tunnelctl/internal/wire"
)

func crlf(lines string) string { return strings.ReplaceAll(lines, "|", "\r\n") + "\r\n\r\n" }

// RFC 9484 §4.2 and §4.3; RFC 9297 §3.2 and §3.4.
func TestH1RequestRules(t *testing.T) {
	address := tcpServe(t, tcpTunnels(tcpEcho))
	const get, upgrade = "GET /ip HTTP/1.1|Host: a|", "Connection: Upgrade|Upgrade: connect-ip"
	for request, want := range map[string]int{
		get + upgrade: 101,
		"GET https://a/ip HTTP/1.1|Host: a|connection: keep-alive, UPGRADE|Upgrade: connect-ip": 101,
		"POST /ip HTTP/1.1|Host: a|" + upgrade:                                                  400,
		"GET /ip HTTP/1.0|Host: a|" + upgrade:                                                   400,
		"GET /ip HTTP/1.1|" + upgrade:                                                           400,
		get + "Host: b|" + upgrade:                                                              400,
		get + "Upgrade: connect-ip":                                                             400,
		get + upgrade + ", websocket":                                                           400,
		get + upgrade + "|Content-Length: 0":                                                    400,
		get + upgrade + "|Content-Type: text/plain":                                             400,
		get + upgrade + "|Transfer-Encoding: chunked":                                           400,
		get + "Connection: Upgrade|Upgrade: websocket":                                          404,
	} {
		conn, err := tls.Dial("tcp", address, tcpDialer().TLS)
		tcpMust(t, err)
		defer conn.Close()
		const early = "GET /smuggled HTTP/1.1\r\nHost: a\r\n\r\n"
		_, _ = io.WriteString(conn, crlf(request)+early)
		reader := bufio.NewReader(conn)
		response, err := http.ReadResponse(reader, nil)
		tcpMust(t, err)
		_, _ = io.Copy(io.Discard, response.Body)
		_ = conn.CloseWrite()
		rest, _ := io.ReadAll(reader)
		accepted := want == http.StatusSwitchingProtocols
		if response.StatusCode != want || wire.Flag(response.Header, wire.HeaderCapsuleProtocol) != accepted {
			t.Errorf("%s: got %d %v, want %d", request, response.StatusCode, response.Header, want)
		}
		if accepted && (string(rest) != early || checkUpgrade(response.Header, response.TransferEncoding) != nil) || !accepted && len(rest) > 0 {
			t.Errorf("%s: %v was followed by %q", request, response.Header, rest)
		}
	}
}

// RFC 9484 §4.3 and RFC 9297 §3.2: on any other answer the client closes the connection.
func TestH1ResponseRules(t *testing.T) {
	config, _ := tcpConfigs()
	const status, upgrade = "HTTP/1.1 101 Switching Protocols|", "Connection: Upgrade|Upgrade: connect-ip"
	for response, want := range map[string]string{
		status + upgrade: "",
		"HTTP/1.1 103 Early Hints||" + status + upgrade:                 "",
		"HTTP/1.1 200 OK|" + upgrade:                                    "200",
		"HTTP/1.1 302 Found|Location: /":                                "302",
		status + "Upgrade: connect-ip":                                  "Connection",
		status + "Connection: Upgrade":                                  "one Upgrade",
		status + upgrade + "|Upgrade: connect-ip":                       "one Upgrade",
		status + upgrade + "|Content-Length: 0":                         "Content-Length",
		status + upgrade + "|Transfer-Encoding: chunked":                "Transfer-Encoding",
		status + upgrade + "|X: " + strings.Repeat("x", maxHeaderBytes): "reading the response",
	} {
		l, closed := tls.NewListener(tcpListen(t), config), make(chan []byte)
		go func() {
			conn, _ := l.Accept()
			defer conn.Close()
			reader := bufio.NewReader(conn)
			_, _ = http.ReadRequest(reader)
			_, _ = io.WriteString(conn, crlf(response)+"first")
			rest, _ := io.ReadAll(reader)
			closed <- rest
		}()
		stream, _, err := tcpDial(t, H1, l.Addr().String()).Connect(t.Context(), tcpURL, nil)
		if want == "" {
			tcpMust(t, err)
			if got, _ := io.ReadAll(io.LimitReader(stream, 5)); string(got) != "first" {
				t.Errorf("the bytes behind the response read as %q", got)
			}
			stream.Close(Done)
		} else if err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("%.90s: got %v, want %q", response, err, want)
		}
		if rest := <-closed; len(rest) > 0 {
			t.Errorf("%.90s: the client sent %q", response, rest)
		}
	}
}
