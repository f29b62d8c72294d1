package tun_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/netlab/devlink"
	"github.com/tunnelctl/tunnelctl/internal/netlab/labtest"
	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
	"github.com/tunnelctl/tunnelctl/internal/netlab/traffic"
	"github.com/tunnelctl/tunnelctl/tun"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Each kernel driver faces a Stack, so that Linux judges the stack's segments too.
func TestKernelDriversCarryTrafficToAndFromAStack(t *testing.T) {
	for _, noOffload := range []bool{false, true} {
		t.Run(fmt.Sprint("NoOffload=", noOffload), func(t *testing.T) {
			labtest.Require(t)
			var lab nslab.Lab
			defer lab.Close()
			host, err := lab.Host("host")
			check(t, err)
			dev, err := nslab.Get(host, func() (tun.Device, error) {
				return tun.Open(tun.Config{NoOffload: noOffload, Warn: func(w string) { t.Log(w) }})
			})
			check(t, err)
			stack := tun.NewStack()
			defer devlink.Join(dev, stack)()
			if dev.Name() != "tunnelctl0" {
				t.Errorf("the device is named %s", dev.Name())
			}
			link, err := nslab.Get(host, func() (netlink.Link, error) { return netlink.LinkByName(dev.Name()) })
			check(t, err)
			if got := link.Attrs().TxQLen; got != 4096 {
				t.Errorf("the device queues %d packets", got)
			}
			check(t, stack.SetAddresses([]netip.Addr{nslab.Client4, nslab.Client6}))
			check(t, host.Configure(dev.Name(), 1400, netip.PrefixFrom(nslab.Proxy4, 24), netip.PrefixFrom(nslab.Proxy6, 64)))
			stack.SetMTU(1400)
			server, err := traffic.Serve(host, nslab.Cubic)
			check(t, err)
			defer server.Close()

			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			for _, kernel := range []netip.Addr{nslab.Proxy4, nslab.Proxy6} {
				check(t, traffic.Download(ctx, stack.DialContext, kernel, 2<<20))
				check(t, traffic.Upload(ctx, stack.DialContext, kernel, 2<<20))
				check(t, traffic.EchoUDP(ctx, stack.DialContext, kernel, 4000))
			}
			checkSegmentedUDP(t, host, stack, nslab.Proxy4, nslab.Client4)
			checkSegmentedUDP(t, host, stack, nslab.Proxy6, nslab.Client6)
			_, err = traffic.Ping(host, nslab.Client6, time.Minute)
			check(t, err)

			check(t, dev.Close())
			if err := host.Do(func() error { _, err := net.InterfaceByName("tunnelctl0"); return err }); err == nil {
				t.Error("the device outlived Close")
			}
		})
	}
}

// checkSegmentedUDP sends three datagrams in one write, as QUIC servers do.
func checkSegmentedUDP(t *testing.T, host *nslab.Host, stack *tun.Stack, from, to netip.Addr) {
	t.Helper()
	receiver, err := stack.ListenPacket(netip.AddrPortFrom(to, 9))
	check(t, err)
	defer receiver.Close()
	sender, err := host.ListenUDP(netip.AddrPortFrom(from, 0))
	check(t, err)
	defer sender.Close()
	raw, err := sender.SyscallConn()
	check(t, err)
	check(t, raw.Control(func(fd uintptr) { check(t, unix.SetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_SEGMENT, 4)) }))
	_, err = sender.WriteToUDPAddrPort([]byte("one two end"), netip.AddrPortFrom(to, 9))
	check(t, err)
	check(t, receiver.SetReadDeadline(time.Now().Add(time.Minute)))
	for _, want := range []string{"one ", "two ", "end"} {
		got := make([]byte, 20)
		if n, _, err := receiver.ReadFrom(got); string(got[:n]) != want {
			t.Fatalf("got %q, want %q (%v)", got[:n], want, err)
		}
	}
}

func TestReadEndsWithErrClosed(t *testing.T) {
	labtest.Require(t)
	var lab nslab.Lab
	defer lab.Close()
	host, err := lab.Host("host")
	check(t, err)
	for _, noOffload := range []bool{false, true} {
		dev, err := nslab.Get(host, func() (tun.Device, error) { return tun.Open(tun.Config{NoOffload: noOffload}) })
		check(t, err)
		go dev.Close()
		if _, err := dev.Read([][]byte{make([]byte, 1600)}, []int{0}, 16); !errors.Is(err, os.ErrClosed) {
			t.Errorf("NoOffload=%v: %v", noOffload, err)
		}
	}
}
