// Package splitdns is a DNS forwarder that sends some domains to one set of
// servers and all other names to another. It caches nothing.
package splitdns

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/dns/dnsmessage"
)

const (
	// maxPending bounds the UDP queries and TCP connections in progress.
	maxPending = 256
	// patience is the time that each server gets.
	patience = 2 * time.Second
	// idle is how long a TCP connection may wait for its next query.
	idle = 10 * time.Second
	// maxDatagram is the largest size that RFC 6891 §6.2.5 suggests.
	maxDatagram = 4096
)

// A Server answers over UDP and TCP.
type Server struct {
	udp     *net.UDPConn
	tcp     net.Listener
	routes  atomic.Pointer[routes]
	pending chan struct{}
	cancel  context.CancelFunc
	running sync.WaitGroup
}

type routes struct {
	domains         []string // in lower case, with a dot at each end
	inside, outside []netip.AddrPort
}

// Listen starts a server, which fails every query until Route is called.
func Listen(addr netip.AddrPort) (*Server, error) {
	tcp, err := net.Listen("tcp", addr.String())
	if err != nil {
		return nil, err
	}
	udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(tcp.Addr().(*net.TCPAddr).AddrPort()))
	if err != nil {
		_ = tcp.Close()
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	s := &Server{udp: udp, tcp: tcp, pending: make(chan struct{}, maxPending), cancel: cancel}
	s.routes.Store(new(routes))
	s.running.Go(func() { s.serveUDP(ctx) })
	s.running.Go(func() { s.serveTCP(ctx) })
	return s, nil
}

// Route sends names in domains to inside alone, and the others to outside alone.
func (s *Server) Route(domains []string, inside, outside []netip.AddrPort) {
	r := &routes{inside: inside, outside: outside}
	for _, domain := range domains {
		r.domains = append(r.domains, "."+strings.ToLower(domain)+".")
	}
	s.routes.Store(r)
}

// Close stops the server, and waits for it.
func (s *Server) Close() {
	s.cancel()
	_ = s.udp.Close()
	_ = s.tcp.Close()
	s.running.Wait()
}

// spawn runs f unless too much is pending.
func (s *Server) spawn(f func()) bool {
	select {
	case s.pending <- struct{}{}:
		s.running.Go(func() {
			f()
			<-s.pending
		})
		return true
	default:
		return false
	}
}

func (s *Server) serveUDP(ctx context.Context) {
	buf := make([]byte, maxDatagram)
	for {
		n, from, err := s.udp.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		query := slices.Clone(buf[:n])
		s.spawn(func() {
			if reply := s.answer(ctx, "udp", query); reply != nil {
				_, _ = s.udp.WriteToUDPAddrPort(reply, from)
			}
		})
	}
}

func (s *Server) serveTCP(ctx context.Context) {
	for {
		conn, err := s.tcp.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(100 * time.Millisecond) // out of descriptors
		} else if !s.spawn(func() { s.converse(ctx, conn) }) {
			_ = conn.Close()
		}
	}
}

func (s *Server) converse(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	for {
		_ = conn.SetDeadline(time.Now().Add(idle))
		query, err := receive(conn)
		if err != nil {
			return
		}
		if reply := s.answer(ctx, "tcp", query); reply == nil || send(conn, reply) != nil {
			return
		}
	}
}

// answer returns nil for what is not a query.
func (s *Server) answer(ctx context.Context, network string, query []byte) []byte {
	var parser dnsmessage.Parser
	header, err := parser.Start(query)
	if err != nil || header.Response {
		return nil
	}
	question, err := parser.Question()
	if err != nil {
		return nil
	}
	r := s.routes.Load()
	servers, name := r.outside, "."+strings.ToLower(question.Name.String())
	if slices.ContainsFunc(r.domains, func(domain string) bool { return strings.HasSuffix(name, domain) }) {
		servers = r.inside
	}
	for _, server := range servers {
		if reply, err := exchange(ctx, network, server, query); err == nil {
			return reply
		}
	}
	header.Response, header.RecursionAvailable, header.RCode = true, true, dnsmessage.RCodeServerFailure
	reply, _ := (&dnsmessage.Message{Header: header, Questions: []dnsmessage.Question{question}}).Pack()
	return reply
}

func exchange(ctx context.Context, network string, server netip.AddrPort, query []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, network, server.String())
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err := send(conn, query); err != nil {
		return nil, err
	}
	for {
		reply, err := receive(conn)
		if err != nil || len(reply) > 2 && [2]byte(reply) == [2]byte(query) { // the same ID
			return reply, err
		}
	}
}

// Over TCP, a message follows its length (RFC 1035 §4.2.2).
func send(conn net.Conn, message []byte) error {
	if _, ok := conn.(*net.TCPConn); ok {
		message = append(binary.BigEndian.AppendUint16(nil, uint16(len(message))), message...)
	}
	_, err := conn.Write(message)
	return err
}

func receive(conn net.Conn) ([]byte, error) {
	if _, ok := conn.(*net.TCPConn); !ok {
		message := make([]byte, maxDatagram)
		n, err := conn.Read(message)
		return message[:n], err
	}
	var size uint16
	if err := binary.Read(conn, binary.BigEndian, &size); err != nil {
		return nil, err
	}
	message := make([]byte, size)
	_, err := io.ReadFull(conn, message)
	return message, err
}
