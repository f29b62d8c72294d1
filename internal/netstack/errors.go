package netstack

import (
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"

	"gvisor.dev/gvisor/pkg/tcpip"
)

var errProhibited = fmt.Errorf("the proxy or a firewall beyond it forbids this destination (%w)", syscall.EACCES)

// What the codes of Destination Unreachable mean to a dial (RFC 1812 §5.2.7.1, RFC 4443 §3.1).
var (
	unreachable4 = [256]error{
		0: syscall.ENETUNREACH, 1: syscall.EHOSTUNREACH, 3: syscall.ECONNREFUSED,
		9: errProhibited, 10: errProhibited, 13: errProhibited,
	}
	unreachable6 = [256]error{
		0: syscall.ENETUNREACH, 3: syscall.EHOSTUNREACH, 4: syscall.ECONNREFUSED,
		1: errProhibited, 5: errProhibited, 6: errProhibited,
	}
)

var errnos = []struct {
	gvisor tcpip.Error
	errno  syscall.Errno
}{
	{&tcpip.ErrConnectionRefused{}, syscall.ECONNREFUSED},
	{&tcpip.ErrConnectionReset{}, syscall.ECONNRESET},
	{&tcpip.ErrConnectionAborted{}, syscall.ECONNABORTED},
	{&tcpip.ErrAborted{}, syscall.ECONNABORTED},
	{&tcpip.ErrClosedForSend{}, syscall.EPIPE},
	{&tcpip.ErrTimeout{}, syscall.ETIMEDOUT},
	{&tcpip.ErrHostUnreachable{}, syscall.EHOSTUNREACH},
	{&tcpip.ErrNetworkUnreachable{}, syscall.ENETUNREACH},
	{&tcpip.ErrPortInUse{}, syscall.EADDRINUSE},
	{&tcpip.ErrBadLocalAddress{}, syscall.EADDRNOTAVAIL},
	{&tcpip.ErrMessageTooLong{}, syscall.EMSGSIZE},
}

func toError(err tcpip.Error) error {
	if err == nil {
		return nil
	}
	return fromText(err.String())
}

// fromText goes by an error's text, which is all that package gonet keeps of it.
func fromText(text string) error {
	for _, e := range errnos {
		if e.gvisor.String() == text {
			return e.errno
		}
	}
	return errors.New(text)
}

// standardError makes an error of gonet match what package net would return.
func standardError(err error, closed bool) error {
	if err == nil {
		return nil
	}
	if closed {
		return net.ErrClosed
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		if op.Timeout() {
			op.Err = os.ErrDeadlineExceeded
		} else {
			op.Err = fromText(op.Err.Error())
		}
	}
	return err
}
