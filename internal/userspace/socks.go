package userspace

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/drop"
)

// The numbers of RFC 1928.
const (
	socksVersion = 5

	methodNone         = 0x00
	methodUnacceptable = 0xff

	commandConnect   = 1
	commandAssociate = 3

	addressIPv4 = 1
	addressName = 3
	addressIPv6 = 4

	socksOK         = 0
	socksFailure    = 1
	socksNotAllowed = 2
	socksNoNetwork  = 3
	socksNoHost     = 4
	socksRefused    = 5
	socksBadCommand = 7
	socksBadAddress = 8
)

var (
	errNotSOCKS5   = errors.New("not SOCKS version 5")
	errNeedsAuth   = errors.New("the program insists on authentication, which is not offered")
	errAddressType = errors.New("unknown SOCKS address type")
)

// socksAddress is a host, by name or IP address, and a port.
type socksAddress struct {
	host string
	port uint16
}

func (a socksAddress) String() string { return net.JoinHostPort(a.host, strconv.Itoa(int(a.port))) }

// readSOCKSAddress reads at most 259 bytes (RFC 1928 §5).
func readSOCKSAddress(r io.Reader) (socksAddress, error) {
	var buf [255 + 2]byte
	if _, err := io.ReadFull(r, buf[:1]); err != nil {
		return socksAddress{}, err
	}
	kind, size := buf[0], net.IPv4len
	switch kind {
	case addressIPv4:
	case addressIPv6:
		size = net.IPv6len
	case addressName:
		if _, err := io.ReadFull(r, buf[:1]); err != nil {
			return socksAddress{}, err
		}
		size = int(buf[0])
	default:
		return socksAddress{}, errAddressType
	}
	if _, err := io.ReadFull(r, buf[:size+2]); err != nil {
		return socksAddress{}, err
	}
	a := socksAddress{string(buf[:size]), binary.BigEndian.Uint16(buf[size:])}
	if kind != addressName {
		ip, _ := netip.AddrFromSlice(buf[:size])
		a.host = ip.String()
	}
	return a, nil
}

func appendSOCKSAddress(b []byte, a netip.AddrPort) []byte {
	switch ip := a.Addr(); {
	case ip.Is6():
		b = append(append(b, addressIPv6), ip.AsSlice()...)
	case ip.Is4():
		b = append(append(b, addressIPv4), ip.AsSlice()...)
	default:
		b = append(b, addressIPv4, 0, 0, 0, 0)
	}
	return binary.BigEndian.AppendUint16(b, a.Port())
}

func socksReply(w io.Writer, code byte, bound netip.AddrPort) error {
	_, err := w.Write(appendSOCKSAddress([]byte{socksVersion, code, 0}, bound))
	return err
}

// readSOCKSRequest agrees on a method and reads the request, and not a byte more.
func readSOCKSRequest(c io.ReadWriter) (command byte, to socksAddress, err error) {
	var buf [255]byte
	if _, err := io.ReadFull(c, buf[:2]); err != nil {
		return 0, to, err
	}
	if buf[0] != socksVersion {
		return 0, to, errNotSOCKS5
	}
	methods := buf[:buf[1]]
	if _, err := io.ReadFull(c, methods); err != nil {
		return 0, to, err
	}
	if !slices.Contains(methods, methodNone) {
		_, _ = c.Write([]byte{socksVersion, methodUnacceptable})
		return 0, to, errNeedsAuth
	}
	if _, err := c.Write([]byte{socksVersion, methodNone}); err != nil {
		return 0, to, err
	}
	if _, err := io.ReadFull(c, buf[:3]); err != nil {
		return 0, to, err
	}
	if buf[0] != socksVersion {
		return 0, to, errNotSOCKS5
	}
	if to, err = readSOCKSAddress(c); errors.Is(err, errAddressType) {
		_ = socksReply(c, socksBadAddress, netip.AddrPort{})
	}
	return buf[1], to, err
}

// socksCode is the reply for a failed dial.
func socksCode(err error) byte {
	_, lookup := errors.AsType[*net.DNSError](err)
	switch {
	case lookup, errors.Is(err, syscall.EHOSTUNREACH), isTimeout(err):
		return socksNoHost
	case errors.Is(err, syscall.EACCES):
		return socksNotAllowed
	case errors.Is(err, syscall.ENETUNREACH):
		return socksNoNetwork
	case errors.Is(err, syscall.ECONNREFUSED):
		return socksRefused
	default:
		return socksFailure
	}
}

func (h *Host) serveSOCKS(c net.Conn) {
	_ = c.SetDeadline(time.Now().Add(requestTimeout))
	command, to, err := readSOCKSRequest(c)
	if err != nil {
		h.log.Debug("bad SOCKS5 request", "from", c.RemoteAddr(), "error", err)
		return
	}
	_ = c.SetDeadline(time.Time{})
	switch command {
	case commandConnect:
		far, err := h.dialFor(h.ctx, SOCKS5, "tcp", to.String())
		if err != nil {
			_ = socksReply(c, socksCode(err), netip.AddrPort{})
			return
		}
		defer far.Close()
		if socksReply(c, socksOK, addrPortOf(far.LocalAddr())) == nil {
			relay(c, far)
		}
	case commandAssociate:
		if err := h.associate(c); err != nil {
			_ = socksReply(c, socksFailure, netip.AddrPort{})
		}
	default:
		_ = socksReply(c, socksBadCommand, netip.AddrPort{})
	}
}

// associate relays datagrams for as long as control stays open (RFC 1928 §7).
func (h *Host) associate(control net.Conn) error {
	local := netip.AddrPortFrom(addrPortOf(control.LocalAddr()).Addr(), 0)
	near, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(local))
	if err != nil {
		return err
	}
	defer near.Close()
	_ = near.SetReadBuffer(socketBuffer)
	far, err := h.ListenPacket(netip.AddrPort{})
	if err != nil {
		return err
	}
	defer far.Close()
	ctx, cancel := context.WithCancel(h.ctx)
	defer cancel()

	h.wg.Go(func() { h.socksOutbound(ctx, near, far, addrPortOf(control.RemoteAddr()).Addr()) })
	if socksReply(control, socksOK, addrPortOf(near.LocalAddr())) == nil {
		_, _ = io.Copy(io.Discard, control)
	}
	return nil
}

// socksOutbound sends on the datagrams of one socket at the owner's address: the
// first to be heard from. Programs seldom name it truly in their request.
func (h *Host) socksOutbound(ctx context.Context, near *net.UDPConn, far net.PacketConn, owner netip.Addr) {
	var program netip.AddrPort
	buf := make([]byte, maxDatagram)
	for {
		n, from, err := near.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		if from = unmap(from); from.Addr() != owner || program.IsValid() && from != program {
			h.drops.Add(drop.Source, 1)
			continue
		}
		to, payload, ok := parseSOCKSDatagram(buf[:n])
		if !ok {
			h.drops.Add(drop.Malformed, 1)
			continue
		}
		if !program.IsValid() {
			program = from
			h.wg.Go(func() { h.socksInbound(near, far, from) })
		}
		if err := h.sendTo(ctx, far, to, payload); err != nil {
			h.drops.Add(drop.NoRoute, 1)
		}
	}
}

// parseSOCKSDatagram refuses fragments, as RFC 1928 §7 allows.
func parseSOCKSDatagram(b []byte) (to socksAddress, payload []byte, ok bool) {
	if len(b) < 3 || b[2] != 0 {
		return to, nil, false
	}
	r := bytes.NewReader(b[3:])
	to, err := readSOCKSAddress(r)
	return to, b[len(b)-r.Len():], err == nil
}

func (h *Host) sendTo(ctx context.Context, socket net.PacketConn, to socksAddress, payload []byte) error {
	addrs, err := h.lookup(ctx, to.host, "")
	for _, a := range addrs {
		var next netip.AddrPort
		if next, err = h.network.Load().route(netip.AddrPortFrom(a, to.port)); err == nil {
			_, err = socket.WriteTo(payload, net.UDPAddrFromAddrPort(next))
			break
		}
	}
	return err
}

func (h *Host) socksInbound(near *net.UDPConn, far net.PacketConn, program netip.AddrPort) {
	const room = 3 + 1 + net.IPv6len + 2
	buf, head := make([]byte, room+maxDatagram), make([]byte, 3, room)
	for {
		n, from, err := far.ReadFrom(buf[room:])
		if err != nil {
			return
		}
		head = appendSOCKSAddress(head[:3], h.network.Load().origin(addrPortOf(from)))
		out := buf[room-len(head) : room+n]
		copy(out, head)
		if _, err := near.WriteToUDPAddrPort(out, program); err != nil {
			h.drops.Add(drop.Device, 1)
		}
	}
}
