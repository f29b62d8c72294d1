package userspace

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/net/dns/dnsmessage"
)

const (
	dnsPort      = 53
	queryTimeout = 8 * time.Second
	// repeatAfter is how long a query waits before it is sent again.
	repeatAfter = time.Second
	maxServers  = 8
	maxAnswers  = 16
)

var errNoResolver = errors.New("the tunnel has no resolver; set one with --dns, on serve or on up")

// query returns the addresses that the first server to answer has for q, and how
// long they are good for. A name that does not exist has none.
func query(ctx context.Context, dial dialFunc, servers []netip.Addr, q question) ([]netip.Addr, time.Duration, error) {
	if len(servers) == 0 {
		return nil, 0, errNoResolver
	}
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	try := func(ctx context.Context, server netip.Addr) (*dnsmessage.Message, error) {
		reply, err := ask(ctx, dial, netip.AddrPortFrom(server, dnsPort), q)
		if err != nil {
			err = fmt.Errorf("resolver %v: %w", server, err)
		}
		return reply, err
	}
	reply, failures := race(ctx, servers[:min(len(servers), maxServers)], repeatAfter/2, try, func(*dnsmessage.Message) {})
	if len(failures) > 0 {
		return nil, 0, failures[len(failures)-1]
	}
	addrs, ttl := addresses(reply, q.kind)
	return addrs, ttl, nil
}

// ask puts q to one server, over UDP and then, if the reply is cut short, TCP.
func ask(ctx context.Context, dial dialFunc, server netip.AddrPort, q question) (*dnsmessage.Message, error) {
	name, err := dnsmessage.NewName(q.name)
	if err != nil {
		return nil, err
	}
	request := &dnsmessage.Message{
		Header:    dnsmessage.Header{ID: uint16(rand.Uint32()), RecursionDesired: true},
		Questions: []dnsmessage.Question{{Name: name, Type: q.kind, Class: dnsmessage.ClassINET}},
	}
	over := func(protocol string, exchange func(net.Conn, *dnsmessage.Message) (*dnsmessage.Message, error)) (*dnsmessage.Message, error) {
		conn, err := dial(ctx, protocol, server)
		if err != nil {
			return nil, err
		}
		defer conn.Close()
		defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
		reply, err := exchange(conn, request)
		if err != nil && ctx.Err() != nil {
			err = fmt.Errorf("no answer: %w", ctx.Err())
		}
		return reply, err
	}
	reply, err := over("udp", exchangeUDP)
	if err == nil && reply.Truncated {
		reply, err = over("tcp", exchangeTCP)
	}
	if err == nil && reply.RCode != dnsmessage.RCodeSuccess && reply.RCode != dnsmessage.RCodeNameError {
		err = fmt.Errorf("it answered %s", strings.TrimPrefix(reply.RCode.String(), "RCode"))
	}
	return reply, err
}

func exchangeUDP(conn net.Conn, request *dnsmessage.Message) (*dnsmessage.Message, error) {
	packed, err := request.Pack()
	buf := make([]byte, 1500)
	for err == nil || isTimeout(err) {
		if _, err = conn.Write(packed); err != nil {
			break
		}
		err = conn.SetReadDeadline(time.Now().Add(repeatAfter))
		for err == nil {
			var n int
			n, err = conn.Read(buf)
			if reply := replyTo(request, buf[:n]); reply != nil {
				return reply, nil
			}
		}
	}
	return nil, err
}

func exchangeTCP(conn net.Conn, request *dnsmessage.Message) (*dnsmessage.Message, error) {
	buf, err := request.Pack()
	if err != nil {
		return nil, err
	}
	if _, err := conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(buf))), buf...)); err != nil {
		return nil, err
	}
	if _, err := io.ReadFull(conn, buf[:2]); err != nil {
		return nil, err
	}
	buf = make([]byte, binary.BigEndian.Uint16(buf))
	if _, err := io.ReadFull(conn, buf); err != nil {
		return nil, err
	}
	if reply := replyTo(request, buf); reply != nil {
		return reply, nil
	}
	return nil, errors.New("its reply is malformed")
}

// replyTo parses packed, and returns nil unless it answers request (RFC 5452 §9.1).
func replyTo(request *dnsmessage.Message, packed []byte) *dnsmessage.Message {
	var parser dnsmessage.Parser
	h, err := parser.Start(packed)
	if err != nil || !h.Response || h.ID != request.ID {
		return nil
	}
	asked := request.Questions[0]
	questions, err := parser.AllQuestions()
	if err != nil || len(questions) != 1 || questions[0].Type != asked.Type ||
		!strings.EqualFold(questions[0].Name.String(), asked.Name.String()) {
		return nil
	}
	answers, err := parser.AllAnswers()
	if err != nil && !h.Truncated {
		return nil
	}
	return &dnsmessage.Message{Header: h, Answers: answers}
}

// addresses takes the records of one kind from a reply. A recursive server has
// followed any aliases already.
func addresses(reply *dnsmessage.Message, kind dnsmessage.Type) (addrs []netip.Addr, ttl time.Duration) {
	ttl = maxTTL
	for _, record := range reply.Answers {
		ttl = min(ttl, time.Duration(record.Header.TTL)*time.Second)
		if record.Header.Type != kind || len(addrs) == maxAnswers {
			continue
		}
		switch body := record.Body.(type) {
		case *dnsmessage.AResource:
			addrs = append(addrs, netip.AddrFrom4(body.A))
		case *dnsmessage.AAAAResource:
			if a := netip.AddrFrom16(body.AAAA); !a.Is4In6() {
				addrs = append(addrs, a)
			}
		}
	}
	if len(addrs) == 0 {
		return nil, emptyTTL
	}
	return addrs, ttl
}
