package splitdns

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// upstream answers every query over one network with a code that tells it apart.
func upstream(t *testing.T, network string, code dnsmessage.RCode) []netip.AddrPort {
	reply := func(m []byte) []byte {
		m[2], m[3] = m[2]|0x80, byte(code)
		return m
	}
	if network == "udp" {
		conn := must(net.ListenPacket("udp", "127.0.0.1:0"))
		t.Cleanup(func() { conn.Close() })
		go func() {
			buf := make([]byte, 512)
			for n, from, err := conn.ReadFrom(buf); err == nil; n, from, err = conn.ReadFrom(buf) {
				_, _ = conn.WriteTo([]byte("not the reply"), from)
				_, _ = conn.WriteTo(reply(buf[:n]), from)
			}
		}()
		return []netip.AddrPort{netip.MustParseAddrPort(conn.LocalAddr().String())}
	}
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_ = send(conn, reply(must(receive(conn))))
			conn.Close()
		}
	}()
	return []netip.AddrPort{netip.MustParseAddrPort(listener.Addr().String())}
}

func query(name string) []byte {
	question := dnsmessage.Question{Name: dnsmessage.MustNewName(name), Type: dnsmessage.TypeA, Class: dnsmessage.ClassINET}
	return must((&dnsmessage.Message{Header: dnsmessage.Header{ID: 7}, Questions: []dnsmessage.Question{question}}).Pack())
}

func TestNamesGoOnlyToTheirOwnServers(t *testing.T) {
	const inside, outside = dnsmessage.RCodeSuccess, dnsmessage.RCodeNameError
	for _, network := range []string{"udp", "tcp"} {
		s := must(Listen(netip.MustParseAddrPort("127.0.0.1:0")))
		defer s.Close()
		conn := must(net.Dial(network, s.tcp.Addr().String()))
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
		expect := func(name string, want dnsmessage.RCode) {
			t.Helper()
			var m dnsmessage.Message
			_ = send(conn, query(name))
			if err := m.Unpack(must(receive(conn))); err != nil || m.RCode != want || m.ID != 7 {
				t.Errorf("%s over %s: got %v (%v), want %v", name, network, m.RCode, err, want)
			}
		}
		s.Route([]string{"Corp.example"}, upstream(t, network, inside), upstream(t, network, outside))
		expect("corp.example.", inside)
		expect("a.b.CORP.example.", inside)
		expect("notcorp.example.", outside)
		expect("corp.example.net.", outside)
		s.Route([]string{"corp.example"}, nil, upstream(t, network, outside))
		expect("a.corp.example.", dnsmessage.RCodeServerFailure)
	}
}

func FuzzAnswer(f *testing.F) {
	f.Add(query("a.example."))
	f.Add([]byte{0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0xc0, 12})
	var s Server
	s.Route([]string{"example"}, nil, nil)
	f.Fuzz(func(t *testing.T, message []byte) {
		if reply := s.answer(t.Context(), "udp", message); reply != nil && s.answer(t.Context(), "udp", reply) != nil {
			t.Error("a reply is answered, which could loop")
		}
	})
}
