package userspace

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"

	"golang.org/x/net/dns/dnsmessage"
)

func TestLookup(t *testing.T) {
	w := newWorld(t, Config{})
	for _, c := range []struct{ host, version, want string }{
		{"Origin.TEST", "4", "[198.51.100.2]"},
		{"origin.test.", "6", "[2001:db8::2]"},
		{"short", "4", "[198.51.100.2]"}, // by the search domain
		{"long.test", "4", "[198.51.100.2]"},
		{"lossy.test", "4", "[198.51.100.2]"},
		{"deaf6.test", "", "[198.51.100.2]"},
		{"localhost", "4", "[127.0.0.1]"},
		{"short.", "", "no such host"},
		{"missing.test", "", "no such host"},
		{"broken.test", "", "resolver 198.51.100.2: it answered ServerFailure"},
		{"a\nb", "", "lookup a?b: not a host name"},
		{"2001:db8::2", "4", "not an IPv4 address"},
	} {
		if got := fmt.Sprint(w.lookup(t.Context(), c.host, c.version)); !strings.Contains(got, c.want) {
			t.Errorf("%q: got %s, want %s", c.host, got, c.want)
		}
	}
}

func TestAnswersAreCachedUntilTheResolversChange(t *testing.T) {
	w := newWorld(t, Config{})
	for range 3 {
		must(w.lookup(t.Context(), "origin.test", "4"))
	}
	// The first of these does not exist.
	w.configure(t, Network{Addresses: []netip.Addr{client4, client6}, DNS: []netip.Addr{origin4.Next(), origin6}})
	must(w.lookup(t.Context(), "origin.test", "4"))
	if n := w.dns.count("origin.test."); n != 2 {
		t.Errorf("asked %d times, want 2", n)
	}
}

func TestCacheIsBounded(t *testing.T) {
	w := newWorld(t, Config{})
	for i := range maxCached + 10 {
		must(w.lookup(t.Context(), fmt.Sprintf("n%d.test", i), "4"))
	}
	if n := len(w.names.cache); n != maxCached {
		t.Errorf("%d answers are cached", n)
	}
}

func TestDialTriesTheOtherFamilyWhenOneIsSilent(t *testing.T) {
	w := newWorld(t, Config{})
	must(w.lookup(t.Context(), "dead4.test", "6"))
	c := open(t, must(w.DialContext(t.Context(), "tcp", "dead4.test:7")))
	if got := addrPortOf(c.RemoteAddr()).Addr(); got != origin6 {
		t.Errorf("connected to %v", got)
	}
}

func TestLookupWithNoResolverSaysHowToSetOne(t *testing.T) {
	_, err := newResolver(nil).lookup(t.Context(), "origin.test", true, true)
	if _, ok := errors.AsType[*net.DNSError](err); !ok || !strings.Contains(err.Error(), "--dns") {
		t.Errorf("got %v", err)
	}
}

func FuzzDNSReply(f *testing.F) {
	request := &dnsmessage.Message{
		Header:    dnsmessage.Header{ID: 7},
		Questions: []dnsmessage.Question{{Name: dnsmessage.MustNewName("a.test."), Type: dnsmessage.TypeA, Class: dnsmessage.ClassINET}},
	}
	server := &nameServer{asked: map[string]int{}}
	reply := server.answer(must(request.Pack()), true)
	f.Add(reply)
	f.Add(append([]byte{0, 8}, reply[2:]...))
	f.Fuzz(func(t *testing.T, packed []byte) {
		reply := replyTo(request, packed)
		if reply == nil {
			return
		}
		addrs, ttl := addresses(reply, dnsmessage.TypeA)
		if be.Uint16(packed) != request.ID || len(addrs) > maxAnswers || ttl < 0 || ttl > maxTTL {
			t.Fatalf("took %d addresses for %v from reply %d", len(addrs), ttl, reply.ID)
		}
	})
}
