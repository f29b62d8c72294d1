package e2e

import (
	"errors"
	"net/netip"
	"regexp"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tunnelctl/tunnelctl/internal/netlab/nslab"
)

// setDontFragment decides whether the sender sets DF, and so refuses what it knows to be too large.
func (f udpFlow) setDontFragment(on bool) {
	f.t.Helper()
	level, option, value := unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_OMIT
	if on {
		value = unix.IP_PMTUDISC_DO // the same number for IPv6
	}
	if f.dst.Addr().Unmap().Is6() {
		level, option = unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER
	}
	raw, err := f.from.SyscallConn()
	must(f.t, err)
	must(f.t, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, option, value) }))
	must(f.t, err)
}

var routeMTU = regexp.MustCompile(`\bmtu (\d+)`)

// learnedMTU returns the size that an ICMP error has given for the path to addr, or 0.
func (n *node) learnedMTU(addr netip.Addr) (mtu int) {
	n.t.Helper()
	if match := routeMTU.FindStringSubmatch(n.sh("ip route get " + addr.String())); match != nil {
		mtu, _ = strconv.Atoi(match[1])
	}
	return mtu
}

// narrowWorld has a tunnel whose MTU has settled well under the other links' 1500.
func narrowWorld(t *testing.T) (w *world, mtu int) {
	t.Helper()
	mtu = 1320
	w = newWorld(t, nslab.Config{})
	w.proxy.serve("--mtu", strconv.Itoa(mtu))
	w.up("--transport", "h3", "--mtu", strconv.Itoa(mtu))
	w.awaitMTUsAbove(mtu - 1)
	return w, mtu
}

func TestSenderOfTooLargePacketLearnsASizeThatWorks(t *testing.T) {
	t.Parallel()
	w, mtu := narrowWorld(t)
	for _, origin := range origins {
		pair, headers := w.udpPair(origin), udpHeaders(origin)
		pair.down.setDontFragment(true)
		var learned int
		eventually(t, "the origin to hear of a smaller size", func() error {
			_, _ = pair.down.from.WriteToUDPAddrPort(make([]byte, 1500-headers), pair.down.dst) // refused once it has heard
			learned = w.origin.learnedMTU(pair.down.dst.Addr())
			return unless(learned != 0, "it has not")
		})
		if learned != mtu {
			t.Errorf("%s was told %d, want %d", origin, learned, mtu)
		}
		pair.down.deliver(learned - headers)

		// On the client, the device's MTU tells the sender.
		pair.up.setDontFragment(true)
		if _, err := pair.up.from.WriteToUDPAddrPort(make([]byte, mtu-headers+1), pair.up.dst); !errors.Is(err, unix.EMSGSIZE) {
			t.Errorf("sending one byte too many to %s: %v, want EMSGSIZE", origin, err)
		}
		pair.up.deliver(mtu - headers)
	}
}

func TestIPv4WithoutDontFragmentIsFragmented(t *testing.T) {
	t.Parallel()
	w, _ := narrowWorld(t)
	for _, flow := range w.udpPair(nslab.Origin4).flows() {
		flow.setDontFragment(false)
		flow.deliver(1500 - udpHeaders(nslab.Origin4))
		flow.deliver(5000) // in fragments that are each too large
	}
}
