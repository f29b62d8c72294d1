package userspace

import (
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"syscall"

	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/packet"
)

const (
	echoHeaderLen = 8
	echoReply4    = 0
	echoReply6    = 129
)

// ping carries pkt if it is a whole echo request and the system allows that.
func (f *Forwarder) ping(pkt []byte, info *packet.Info) bool {
	id, _, reply, ok := packet.Echo(pkt, info)
	if !ok || reply || info.Fragment {
		return false
	}
	if slices.Contains(f.own, info.Dst) {
		if answer := packet.AppendEchoReply(nil, pkt, info, info.Dst); answer != nil {
			f.Send(answer)
		}
		return true
	}
	key := flowKey{info.Protocol, netip.AddrPortFrom(info.Src, id), netip.AddrPortFrom(info.Dst, 0)}
	fl := f.flows.touch(key)
	if fl == nil {
		s, err := dialPing(info.Dst)
		if errors.Is(err, errNoPing) {
			f.noPing.Do(func() { f.log.Warn(err.Error()) })
			return false
		}
		if err != nil {
			f.drops.Add(drop.NoRoute, 1)
			f.sendError(packet.AppendUnreachable(nil, pkt, info, drop.NoRoute))
			return true
		}
		if fl = f.open(key, s, briefIdle, f.replyPing); fl == nil {
			return true
		}
	}
	request := slices.Clone(pkt[info.Offset:])
	be.PutUint16(request[2:], 0)
	be.PutUint16(request[4:], fl.socket.(*pingSocket).id)
	if info.Dst.Is4() { // the kernel sums ICMPv6 (RFC 3542 §3.1)
		be.PutUint16(request[2:], ^packet.Checksum(request, 0))
	}
	f.send(fl, request)
	return true
}

func (f *Forwarder) replyPing(fl *flow, message []byte) {
	client, far := fl.key.from, fl.key.to.Addr()
	if seq, data, ok := fl.socket.(*pingSocket).parseReply(message, far.Is4()); ok {
		f.reply(fl, packet.AppendEcho(nil, far, client.Addr(), client.Port(), seq, true, data))
	}
}

var errNoPing = errors.New("cannot forward ping: this user may not open ICMP sockets; on Linux, add its group to net.ipv4.ping_group_range")

// pingSocket is an ICMP socket connected to one host.
type pingSocket struct {
	socket
	id uint16 // in our requests, so that two clients with one identifier stay apart
	// sorted says that the kernel puts in an identifier of its own, and hands
	// over only the replies that have it.
	sorted bool
}

// dialPing prefers the kind of socket that needs no privilege.
func dialPing(to netip.Addr) (*pingSocket, error) {
	family, protocol := syscall.AF_INET6, syscall.IPPROTO_ICMPV6
	var address syscall.Sockaddr = &syscall.SockaddrInet6{Addr: to.As16()}
	if to.Is4() {
		family, protocol, address = syscall.AF_INET, syscall.IPPROTO_ICMP, &syscall.SockaddrInet4{Addr: to.As4()}
	}
	s := &pingSocket{id: uint16(rand.Uint32()), sorted: runtime.GOOS == "linux"}
	syscall.ForkLock.RLock()
	fd, err := syscall.Socket(family, syscall.SOCK_DGRAM, protocol)
	if err != nil {
		s.sorted = false
		fd, err = syscall.Socket(family, syscall.SOCK_RAW, protocol)
	}
	if err == nil {
		syscall.CloseOnExec(fd)
	}
	syscall.ForkLock.RUnlock()
	if errors.Is(err, os.ErrPermission) {
		return nil, errNoPing
	}
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), "ping")
	defer file.Close()
	if err := syscall.Connect(fd, address); err != nil {
		return nil, err
	}
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, err
	}
	s.socket = conn.(socket)
	return s, nil
}

// parseReply reads what the socket received, if it answers one of our requests.
func (s *pingSocket) parseReply(message []byte, ipv4 bool) (seq uint16, data []byte, ok bool) {
	want := byte(echoReply6)
	if ipv4 {
		want = echoReply4
		// Raw sockets, and all of macOS's, keep the IPv4 header. No reply starts like one.
		if len(message) > 0 && message[0]>>4 == 4 {
			message = message[min(int(message[0]&0x0f)*4, len(message)):]
		}
	}
	if len(message) < echoHeaderLen || message[0] != want || !s.sorted && be.Uint16(message[4:]) != s.id {
		return 0, nil, false
	}
	return be.Uint16(message[6:]), message[echoHeaderLen:], true
}
