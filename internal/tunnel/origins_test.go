package tunnel

import (
	"encoding/binary"
	"net/netip"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/packet"
)

// A watcher shows packets between the client and one origin to an origins.
type watcher struct {
	*origins
	t    *testing.T
	host netip.Addr
}

func (w watcher) see(now time.Duration, out bool, protocol uint8, body []byte) {
	from, to, ports, take := clientAddr, w.host, []byte{0x80, 0, 1, 187}, w.request
	if !out {
		from, to, ports, take = to, from, []byte{1, 187, 0x80, 0}, w.reply
	}
	copy(body, ports)
	pkt := ipv4(from, to, protocol, body)
	var info packet.Info
	must(w.t, packet.Parse(pkt, &info))
	take(now, pkt, &info)
}

// tcp shows a segment. number is its sequence number or timestamp if it goes out, and the echo of either if not.
func (w watcher) tcp(now time.Duration, out bool, flags uint8, number uint32, payload int) {
	b := make([]byte, 32+payload)
	b[12], b[13], b[20], b[21] = 8<<4, flags, 8, 10
	for _, at := range map[bool][]int{true: {4, 22}, false: {8, 26}}[out] {
		binary.BigEndian.PutUint32(b[at:], number)
	}
	w.see(now, out, packet.ProtoTCP, b)
}

func (w watcher) want(now time.Duration, why string, rtt2 time.Duration) {
	w.t.Helper()
	w.weigh(now, Estimate{10 * ms, true}, netip.Addr{})
	near(w.t, why, w.rtt2, rtt2, ms)
}

func TestRTT2FromTCP(t *testing.T) {
	w := watcher{&origins{}, t, originAddr}
	w.tcp(0, true, packet.TCPSyn, 99, 0)
	w.tcp(60*ms, false, packet.TCPSyn|packet.TCPAck, 100, 0)
	w.want(60*ms, "RTT2 from the handshake", 50*ms)

	now := time.Second
	for ; now < time.Minute; now += time.Second {
		w.tcp(now, true, packet.TCPAck, uint32(now/ms), 0)
		w.tcp(now+900*ms, false, packet.TCPAck, uint32(now/ms), 100)
	}
	w.want(now, "RTT2 beside a server that pushes now and then", 50*ms)

	for _, rtt := range []time.Duration{30 * ms, 120 * ms} {
		for end := now + 2*tcpPeriod + time.Second; now < end; now += 10 * ms {
			w.tcp(now, false, packet.TCPAck, uint32((now-rtt)/ms), 1000)
			w.tcp(now, true, packet.TCPAck, uint32(now/ms), 0)
		}
		w.want(now, "RTT2 during a download", rtt-10*ms)
	}
}

func TestRTT2FromQUICIsWeightedByTraffic(t *testing.T) {
	o := &origins{}
	nearby, far := watcher{o, t, originAddr}, watcher{o, t, originAddr.Next()}
	for w, rtt := range map[watcher]time.Duration{nearby: 20 * ms, far: 210 * ms} {
		initial := make([]byte, 1208)
		initial[8], initial[12] = 0xc0, 1
		w.see(0, true, packet.ProtoUDP, initial)
		w.see(rtt, false, packet.ProtoUDP, initial)
	}
	nearby.want(time.Second, "the mean", 105*ms)
	for range 1000 {
		far.see(time.Second, false, packet.ProtoUDP, make([]byte, 1200))
	}
	nearby.want(time.Second, "RTT2 with the traffic going far", 200*ms)

	for addr, n := far.host, 0; n < 10*maxOrigins; n++ {
		addr = addr.Next()
		watcher{o, t, addr}.see(time.Second, true, packet.ProtoUDP, make([]byte, 20))
	}
	if nearby.want(time.Second, "RTT2 after a scan", 200*ms); len(o.index) != maxOrigins {
		t.Errorf("%d hosts are remembered", len(o.index))
	}
}
