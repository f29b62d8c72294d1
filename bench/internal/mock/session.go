package mock

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/quic-go/quic-go/quicvarint"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/invite"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/packet"
	"github.com/tunnelctl/tunnelctl/internal/tunnel"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// A session is a tunnel that has been granted, with every extension on offer,
// and that no one runs: what is said on it is up to a behaviour.
type session struct {
	carrier.Stream
	conn    carrier.Conn
	rand    *rand.Rand
	address netip.Addr
	ping    uint64 // context IDs
	report  uint64
}

func dial(ctx context.Context, h *nslab.Host, inv invite.Invite, transport carrier.Transport) (*session, error) {
	ctx, cancel := context.WithTimeout(ctx, dialPatience)
	defer cancel()
	d := carrier.Dialer{ListenPacket: socketsOf(h), DialTCP: h.DialContext, TLS: &tls.Config{
		InsecureSkipVerify: true, // the pin takes the place of a CA
		VerifyConnection: func(s tls.ConnectionState) error {
			if invite.PinOf(s.PeerCertificates[0]) != inv.Pin {
				return errors.New("not the lab's proxy")
			}
			return nil
		},
	}}
	remote, err := netip.ParseAddrPort(inv.Endpoints[0])
	if err != nil {
		return nil, err
	}
	s := new(session)
	if transport == carrier.H3 {
		s.conn, err = d.DialH3(ctx, remote)
	} else {
		s.conn, err = d.DialTLS(ctx, transport, remote.String(), nil)
	}
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, s.close)()
	if err := s.open(ctx, inv); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *session) open(ctx context.Context, inv invite.Invite) error {
	template, err := wire.ParseTemplate(invite.Template(inv.Endpoints[0]))
	if err != nil {
		return err
	}
	url, err := template.Expand(wire.Scope{})
	if err != nil {
		return err
	}
	request := http.Header{"Authorization": {"Bearer " + inv.Token}}
	tunnel.Offer(request, tunnel.AllExtensions, s.conn.Transport(), s.conn.Info())
	feedback, _, _ := wire.ParseFeedback(request)
	s.report = feedback.Report
	s.ping, _ = wire.Ping(request)
	if s.Stream, _, err = s.conn.Connect(ctx, url, request); err != nil {
		return err
	}
	for capsules := wire.NewCapsuleReader(s); !s.address.IsValid(); {
		c, err := capsules.Next()
		if err != nil {
			return err
		}
		assign, _ := c.(wire.AddressAssign)
		for _, a := range assign.Addresses {
			if a.Prefix.Addr().Is4() {
				s.address = a.Prefix.Addr()
			}
		}
	}
	return nil
}

func (s *session) close() { _ = s.conn.Close() }

// send sends an HTTP Datagram.
func (s *session) send(context uint64, payload []byte) {
	if d := s.Datagrams(); d != nil {
		d.Send(append(quicvarint.Append(slices.Clip(d.Prefix()), context), payload...))
		return
	}
	s.say(&wire.Datagram{Payload: append(quicvarint.Append(nil, context), payload...)})
}

// say and sayRaw ignore errors: the proxy is right to hang up.
func (s *session) say(c wire.Capsule) { s.sayRaw(wire.AppendCapsule(nil, c)) }
func (s *session) sayRaw(b []byte)    { _, _ = s.Write(b) }

// udp returns an IPv4 packet for a port of the origin, with no UDP checksum.
func (s *session) udp(port uint16, size int) []byte {
	const ipHeader, version, ttl = 20, 0x45, 64
	p := make([]byte, size)
	p[0], p[8], p[9] = version, ttl, packet.ProtoUDP
	binary.BigEndian.PutUint16(p[2:], uint16(size))
	copy(p[12:], s.address.AsSlice())
	copy(p[16:], nslab.Origin4.AsSlice())
	binary.BigEndian.PutUint16(p[10:], ^packet.Checksum(p[:ipHeader], 0))
	binary.BigEndian.PutUint16(p[ipHeader:], port)
	binary.BigEndian.PutUint16(p[ipHeader+2:], port)
	binary.BigEndian.PutUint16(p[ipHeader+4:], uint16(size-ipHeader))
	return p
}

func (s *session) noise(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(s.rand.Uint32())
	}
	return b
}

// every calls f at an interval until ctx ends.
func every(ctx context.Context, interval time.Duration, f func()) {
	for tick := time.Tick(interval); ctx.Err() == nil; <-tick {
		f()
	}
}
