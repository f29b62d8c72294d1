package userspace

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/netlab/devlink"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/tun"
)

var gateway4 = netip.MustParseAddr("100.96.0.1")

func newForwarder(t *testing.T, cfg ForwarderConfig) *Forwarder {
	cfg.Addresses = []netip.Addr{gateway4}
	f := NewForwarder(cfg)
	t.Cleanup(func() { f.Close() })
	return f
}

// behind returns a stack whose packets go to f.
func behind(t *testing.T, f *Forwarder) *tun.Stack {
	s := tun.NewStack()
	t.Cleanup(devlink.Join(s, f))
	if err := s.SetAddresses([]netip.Addr{client4, client6}); err != nil {
		t.Fatal(err)
	}
	return s
}

func listenLoopback(t *testing.T, host string) (net.Listener, net.PacketConn) {
	l, err := net.Listen("tcp", host+":0")
	if err != nil {
		t.Skip("no such loopback address:", err)
	}
	socket := must(net.ListenPacket("udp", host+":0"))
	t.Cleanup(func() { l.Close(); socket.Close() })
	return l, socket
}

func readPacket(t *testing.T, f *Forwarder) ([]byte, packet.Info) {
	t.Helper()
	defer time.AfterFunc(patience, func() { f.Close() }).Stop()
	bufs, sizes := [][]byte{make([]byte, 1600)}, []int{0}
	must(f.Read(bufs, sizes, 16))
	pkt := bufs[0][16:][:sizes[0]]
	return pkt, parsed(t, pkt)
}

func parsed(t *testing.T, pkt []byte) (info packet.Info) {
	t.Helper()
	if err := packet.Parse(pkt, &info); err != nil {
		t.Fatal(err)
	}
	return info
}

func TestForwarderCarriesTCPAndUDP(t *testing.T) {
	for _, host := range []string{"127.0.0.1", "[::1]"} {
		t.Run(host, func(t *testing.T) {
			s := behind(t, newForwarder(t, ForwarderConfig{}))
			l, socket := listenLoopback(t, host)
			serveTCP(t, l, echo)
			serveUDP(t, socket, bytes.Clone)
			checkStream(t, open(t, must(s.DialContext(t.Context(), "tcp", l.Addr().String()))), 4<<20)
			c := open(t, must(s.DialContext(t.Context(), "udp", socket.LocalAddr().String())))
			for _, size := range []int{0, 1, 1400, 9000} {
				checkDatagram(t, c, noise(size), noise(size))
			}
			l.Close()
			if _, err := s.DialContext(t.Context(), "tcp", l.Addr().String()); !errors.Is(err, syscall.ECONNREFUSED) {
				t.Errorf("closed port: %v", err)
			}
		})
	}
}

// A server that has sent everything and closed resets whatever else it is sent.
// That must not cost the client the part that it has yet to read.
func TestForwarderDeliversTheTailToAClientThatKeepsSending(t *testing.T) {
	s := behind(t, newForwarder(t, ForwarderConfig{}))
	l, _ := listenLoopback(t, "127.0.0.1")
	serveTCP(t, l, func(c net.Conn) { _, _ = c.Write([]byte("last words")) })
	c := open(t, must(s.DialContext(t.Context(), "tcp", l.Addr().String())))
	if got, err := io.ReadAll(c); string(got) != "last words" || err != nil {
		t.Fatalf("got %q, %v", got, err)
	}
	if _, err := c.Write(make([]byte, 16<<20)); err != nil {
		t.Errorf("the client was reset: %v", err)
	}
}

func TestForwarderOwnAddressOffersOnlyDNSAndPing(t *testing.T) {
	_, socket := listenLoopback(t, "127.0.0.1")
	serveUDP(t, socket, bytes.Clone)
	s := behind(t, newForwarder(t, ForwarderConfig{DNS: addrPortOf(socket.LocalAddr())}))
	checkDatagram(t, open(t, must(s.DialContext(t.Context(), "udp", "100.96.0.1:53"))), []byte("query"), []byte("query"))
	if _, err := s.DialContext(t.Context(), "tcp", "100.96.0.1:22"); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("TCP to another port: %v", err)
	}
	c := open(t, must(s.DialContext(t.Context(), "udp", "100.96.0.1:54")))
	must(c.Write(nil))
	if _, err := c.Read(nil); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("UDP to another port: %v", err)
	}

	f := newForwarder(t, ForwarderConfig{})
	_ = f.Write([][]byte{packet.AppendEcho(nil, client4, gateway4, 1, 2, false, []byte("data"))})
	if got, _ := readPacket(t, f); !bytes.Equal(got, packet.AppendEcho(nil, gateway4, client4, 1, 2, true, []byte("data"))) {
		t.Errorf("ping: got %x", got)
	}
}

func TestForwarderCarriesPing(t *testing.T) {
	for from, to := range map[netip.Addr]netip.Addr{client4: loopback4, client6: netip.IPv6Loopback()} {
		probe, err := dialPing(to)
		if err != nil {
			t.Skip(err)
		}
		probe.Close()
		f := newForwarder(t, ForwarderConfig{})
		for _, client := range []netip.Addr{from, from.Next()} { // with one identifier
			_ = f.Write([][]byte{packet.AppendEcho(nil, client, to, 77, 5, false, client.AsSlice())})
			if got, _ := readPacket(t, f); !bytes.Equal(got, packet.AppendEcho(nil, to, client, 77, 5, true, client.AsSlice())) {
				t.Errorf("ping from %v: got %x", client, got)
			}
		}
	}
}

func TestForwarderRefusesOtherProtocols(t *testing.T) {
	var drops drop.Counters
	f := newForwarder(t, ForwarderConfig{Drops: &drops})
	const gre = 47
	pkt := packet.AppendHeaders(nil, netip.AddrPortFrom(client4, 0), netip.AddrPortFrom(gateway4, 0), gre, 0)
	info := parsed(t, pkt)
	_ = f.Write([][]byte{pkt})
	if got, _ := readPacket(t, f); !bytes.Equal(got, packet.AppendUnreachable(nil, pkt, &info, drop.Prohibited)) || drops.Count(drop.Prohibited) != 1 {
		t.Errorf("got %x, with drops %v", got, drops.Snapshot())
	}
}

func TestOneHost(t *testing.T) {
	for addr, want := range map[string]bool{
		"0.0.0.0": false, "::": false, "224.0.0.1": false, "ff02::1": false, "255.255.255.255": false, "192.0.2.1": true, "2001:db8::1": true,
	} {
		if oneHost(netip.MustParseAddr(addr)) != want {
			t.Errorf("oneHost(%s) is not %v", addr, want)
		}
	}
}

func TestForwarderFragmentsIPv6RepliesAfterTooBig(t *testing.T) {
	_, socket := listenLoopback(t, "[::1]")
	serveUDP(t, socket, bytes.Clone)
	f := newForwarder(t, ForwarderConfig{})
	request := packet.AppendUDP(nil, netip.AddrPortFrom(client6, 5000), addrPortOf(socket.LocalAddr()), noise(1400))
	_ = f.Write([][]byte{request})
	reply, info := readPacket(t, f)
	if info.Fragment {
		t.Fatal("a reply that fits 1500 bytes was fragmented")
	}
	info.Src = origin6 // no error is made for a packet from loopback
	tooBig := packet.AppendTooBig(nil, reply, &info, 1300)
	_ = f.Write([][]byte{tooBig, packet.AppendUDP(nil, netip.AddrPortFrom(client6, 5001), addrPortOf(socket.LocalAddr()), noise(1400))})
	if first, info := readPacket(t, f); !info.Fragment || len(first) > 1300 {
		t.Errorf("on another flow, after a too-big of 1300: %d bytes, fragment %v", len(first), info.Fragment)
	}
}

func TestForwarderBoundsConnectionsPerClient(t *testing.T) {
	var drops drop.Counters
	f := newForwarder(t, ForwarderConfig{Drops: &drops})
	f.flows = newFlowTable(4)
	s := behind(t, f)
	l, _ := listenLoopback(t, "127.0.0.1")
	serveTCP(t, l, echo)
	for range 2 {
		open(t, must(s.DialContext(t.Context(), "tcp", l.Addr().String())))
	}
	if _, err := s.DialContext(t.Context(), "tcp", l.Addr().String()); !errors.Is(err, syscall.ECONNREFUSED) || drops.Count(drop.QueueFull) != 1 {
		t.Errorf("third connection: %v, with drops %v", err, drops.Snapshot())
	}
}

func TestFlowTableDisplacesOnlyAClientsOwnSilentFlows(t *testing.T) {
	table := newFlowTable(4)
	defer table.close()
	_, server := listenLoopback(t, "127.0.0.1")
	add := func(client netip.Addr, port uint16, idle time.Duration) *flow {
		s := must(net.DialUDP("udp", nil, server.LocalAddr().(*net.UDPAddr)))
		f := &flow{key: flowKey{from: netip.AddrPortFrom(client, port)}, socket: s, idle: idle}
		return table.add(f, func() { _, _ = s.Read(make([]byte, 1)) })
	}
	first, second := add(client4, 1, time.Hour), add(client4, 2, time.Hour)
	table.touch(first.key)
	add(client4, 3, time.Hour)
	if table.touch(first.key) == nil || table.touch(second.key) != nil {
		t.Error("the longest silent flow was not the one displaced")
	}
	add(client6, 1, time.Hour)
	if !table.reserve(client6) {
		t.Fatal("no room below the bounds")
	}
	if add(origin4, 1, time.Hour) != nil || table.touch(first.key) == nil {
		t.Error("a newcomer displaced another client's flow")
	}
	table.release(client6)

	awaitClosed(t, add(origin4, 1, time.Millisecond), patience)
}

func awaitClosed(t *testing.T, f *flow, limit time.Duration) {
	t.Helper()
	for start := time.Now(); f.socket.SetWriteDeadline(time.Time{}) == nil; time.Sleep(time.Millisecond) {
		if time.Since(start) > limit {
			t.Fatal("an idle flow's socket stayed open")
		}
	}
}

func TestAnsweredDNSFlowEndsEarly(t *testing.T) {
	t.Parallel()
	_, socket := listenLoopback(t, "127.0.0.1")
	serveUDP(t, socket, bytes.Clone)
	f := newForwarder(t, ForwarderConfig{DNS: addrPortOf(socket.LocalAddr())})
	key := flowKey{packet.ProtoUDP, netip.AddrPortFrom(client4, 5000), netip.AddrPortFrom(gateway4, 53)}
	_ = f.Write([][]byte{packet.AppendUDP(nil, key.from, key.to, []byte("query"))})
	flow := f.flows.touch(key)
	readPacket(t, f)
	awaitClosed(t, flow, briefIdle-answeredIdle)
}

func TestAUserWithManyAddressesLeavesFlowsForOthers(t *testing.T) {
	site, other := netip.MustParsePrefix("192.168.20.0/24"), netip.MustParseAddr("100.96.0.9")
	table := newFlowTable(16)
	table.userOf = func(a netip.Addr) string { return map[bool]string{true: "branch", false: "other"}[site.Contains(a)] }
	var held []netip.Addr
	for a := site.Addr(); site.Contains(a); a = a.Next() {
		if table.reserve(a) {
			held = append(held, a)
		}
	}
	if len(held) != 8 || !table.reserve(other) {
		t.Fatalf("one user holds %d of 16 flows, and %d are open", len(held), table.total)
	}
	for _, a := range append(held, other) {
		table.release(a)
	}
	if len(table.users)+len(table.clients) > 0 {
		t.Errorf("left behind: %v, %v", table.users, table.clients)
	}
}
