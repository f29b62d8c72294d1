package platform

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

func (k *kernel) watch(notify func()) error {
	fd, err := subscribe(unix.NETLINK_ROUTE, routeFilter(),
		unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE,
		unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF)
	if err != nil {
		return fmt.Errorf("watch the network: %w", err)
	}
	k.stops = append(k.stops, readNotices(fd, func([]byte) bool { return true }, notify))

	// If this fails, so will any use of nftables, with a better message.
	if fd, err := subscribe(unix.NETLINK_NETFILTER, nil, unix.NFNLGRP_NFTABLES); err == nil {
		k.stops = append(k.stops, readNotices(fd, func(m []byte) bool {
			return bytes.Contains(m, []byte(tablePrefix)) || bytes.Contains(bytes.ToLower(m), []byte("forward"))
		}, notify))
	}
	return nil
}

func watchAddressChanges(notify func()) (stop func(), err error) {
	fd, err := subscribe(unix.NETLINK_ROUTE, nil, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR)
	if err != nil {
		return nil, err
	}
	return readNotices(fd, func([]byte) bool { return true }, notify), nil
}

// routeFilter has the kernel drop notices of routes that are neither default
// routes nor ours, so that a routing daemon's churn never wakes this process.
func routeFilter() []bpf.Instruction {
	// The filter loads big-endian numbers, but netlink is in the host's order.
	kind := func(t uint16) uint32 {
		return uint32(binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(nil, t)))
	}
	const typeOffset, dstLenOffset, protocolOffset = 4, unix.SizeofNlMsghdr + 1, unix.SizeofNlMsghdr + 5
	return []bpf.Instruction{
		bpf.LoadAbsolute{Off: typeOffset, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: kind(unix.RTM_NEWROUTE), SkipTrue: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: kind(unix.RTM_DELROUTE), SkipFalse: 5},
		bpf.LoadAbsolute{Off: dstLenOffset, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0, SkipTrue: 3},
		bpf.LoadAbsolute{Off: protocolOffset, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: owner, SkipTrue: 1},
		bpf.RetConstant{Val: 0},
		bpf.RetConstant{Val: 1 << 16},
	}
}

func subscribe(protocol int, filter []bpf.Instruction, groups ...int) (int, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return 0, err
	}
	if filter != nil {
		err = attachFilter(fd, filter)
	}
	if err == nil {
		var mask uint32
		for _, group := range groups {
			mask |= 1 << (group - 1)
		}
		err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: mask})
	}
	if err != nil {
		_ = unix.Close(fd)
	}
	return fd, err
}

func attachFilter(fd int, filter []bpf.Instruction) error {
	raw, err := bpf.Assemble(filter)
	if err != nil {
		return err
	}
	program := make([]unix.SockFilter, len(raw))
	for i, in := range raw {
		program[i] = unix.SockFilter{Code: in.Op, Jt: in.Jt, Jf: in.Jf, K: in.K}
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}
