package traffic

import (
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// A DNSServer gives the same addresses for every name, and remembers the names.
type DNSServer struct {
	conn    *net.UDPConn
	answers []netip.Addr

	mu    sync.Mutex
	asked []string
}

// ServeDNS answers over UDP on port 53 of addr.
func ServeDNS(h *nslab.Host, addr netip.Addr, answers ...netip.Addr) (*DNSServer, error) {
	conn, err := h.ListenUDP(netip.AddrPortFrom(addr, 53))
	if err != nil {
		return nil, err
	}
	s := &DNSServer{conn: conn, answers: answers}
	go answerUDP(conn, s.answer)
	return s, nil
}

// Asked returns the names of the queries so far, in lower case and with no final dot.
func (s *DNSServer) Asked() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.asked)
}

// Close stops the server.
func (s *DNSServer) Close() { s.conn.Close() }

func (s *DNSServer) answer(query []byte) []byte {
	var m dnsmessage.Message
	if m.Unpack(query) != nil || len(m.Questions) != 1 {
		return nil
	}
	q := m.Questions[0]
	s.mu.Lock()
	s.asked = append(s.asked, strings.ToLower(strings.TrimSuffix(q.Name.String(), ".")))
	s.mu.Unlock()

	m.Response, m.Authoritative, m.RecursionAvailable = true, true, true
	header := dnsmessage.ResourceHeader{Name: q.Name, Class: dnsmessage.ClassINET} // TTL 0: never cached
	for _, addr := range s.answers {
		switch {
		case q.Type == dnsmessage.TypeA && addr.Is4():
			m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AResource{A: addr.As4()}})
		case q.Type == dnsmessage.TypeAAAA && addr.Is6():
			m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AAAAResource{AAAA: addr.As16()}})
		}
	}
	reply, _ := m.Pack()
	return reply
}
