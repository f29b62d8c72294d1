package carrier

import (
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/tunnelctl/tunnelctl/internal/netlab"
)

func TestQUICSearchesForTheMTUWithoutASocket(t *testing.T) {
	inBubble(t, "in memory", func(t *testing.T) {
		near, far, _ := netlab.Pair(netlab.Symmetric(netlab.Shape{Delay: time.Millisecond}))
		client, server := &quic.Transport{Conn: forQUIC(near)}, &quic.Transport{Conn: forQUIC(far)}
		defer closeSocket(client)
		defer closeSocket(server)
		serverTLS, _ := tcpConfigs()
		serverTLS, clientTLS := serverTLS.Clone(), tcpDialer().TLS.Clone()
		serverTLS.NextProtos = []string{http3.NextProtoH3}
		clientTLS.ServerName, clientTLS.NextProtos = "example.com", serverTLS.NextProtos
		config := &quic.Config{EnableDatagrams: true, InitialPacketSize: minPacketSize}
		_, err := server.Listen(serverTLS, config)
		tcpMust(t, err)
		conn, err := client.Dial(t.Context(), far.LocalAddr(), clientTLS, config)
		tcpMust(t, err)
		for range 20 { // quic-go probes only when it has something to send
			tcpMust(t, conn.SendDatagram([]byte{0}))
			time.Sleep(50 * time.Millisecond)
		}
		if err := conn.SendDatagram(make([]byte, minPacketSize+50)); err != nil {
			t.Errorf("packets have not grown: %v", err)
		}
	})
}

// quic-go warns of its buffers once in a process, so this takes a new one.
func TestQUICLogsNothingWithoutASocket(t *testing.T) {
	self, err := os.Executable()
	tcpMust(t, err)
	cmd := exec.CommandContext(t.Context(), self, "-test.v", "-test.run=^TestQUICSearchesForTheMTUWithoutASocket$")
	cmd.Env = append(os.Environ(), "QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING=false")
	out, err := cmd.CombinedOutput()
	if err != nil || !strings.Contains(string(out), "--- PASS") || strings.Contains(string(out), "buffer") {
		t.Errorf("%v:\n%s", err, out)
	}
}
