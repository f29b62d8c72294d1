package tunnel

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tunnelctl/tunnelctl/internal/carrier"
	"github.com/tunnelctl/tunnelctl/internal/drop"
	"github.com/tunnelctl/tunnelctl/internal/netlab"
	"github.com/tunnelctl/tunnelctl/internal/wire"
)

// A script is a client played by hand against a real proxy end.
type script struct {
	*pair
	t *testing.T

	mu   sync.Mutex
	said []wire.Capsule
}

func newScript(t *testing.T, extensions Extensions) *script {
	s := &script{pair: connect(t, clean, extensions), t: t}
	s.proxy.start(t, automatic)
	var reading sync.WaitGroup
	reading.Go(func() {
		for r := wire.NewCapsuleReader(s.client.stream); ; {
			c, err := r.Next()
			if err != nil {
				return
			}
			s.mu.Lock()
			s.said = append(s.said, c)
			s.mu.Unlock()
		}
	})
	t.Cleanup(func() {
		s.client.stream.Close(carrier.Done)
		reading.Wait()
	})
	s.wait()
	return s
}

// wait lets a few round trips pass, and returns the capsules and datagrams that came.
func (s *script) wait() (capsules []wire.Capsule, datagrams [][]byte) {
	time.Sleep(150 * ms)
	var news carrier.Batch
	s.client.stream.Datagrams().Take(&news)
	s.mu.Lock()
	defer s.mu.Unlock()
	capsules, s.said = s.said, nil
	return capsules, news.Received
}

func (s *script) say(capsules ...wire.Capsule) {
	var b []byte
	for _, c := range capsules {
		b = wire.AppendCapsule(b, c)
	}
	_, err := s.client.stream.Write(b)
	must(s.t, err)
}

func (s *script) datagram(parts ...[]byte) {
	d := s.client.stream.Datagrams()
	d.Send(slices.Concat(d.Prefix(), slices.Concat(parts...)))
}

func (s *script) delivered() int {
	s.wait()
	arrivals, _ := s.proxy.take()
	return len(arrivals)
}

var short, full = make([]byte, 4), make([]byte, 8)

// PING and TIMESTAMP draft, section 2.2.
func TestPingIsAnsweredOnTheContextThatItCameOn(t *testing.T) {
	bubble(t, func(t *testing.T) {
		s := newScript(t, Ping|Timestamp)
		s.say(wire.RegisterTimestamp{Context: 20, Inner: pingContext}, wire.RegisterTimestamp{Context: 22, Inner: 20, Short: true})
		s.wait()
		s.datagram([]byte{pingContext, 40}, []byte("opaque"))
		s.datagram([]byte{22}, short, full, []byte{42})
		s.datagram([]byte{pingContext, 45}) // an answer, to nothing
		_, got := s.wait()
		got = slices.DeleteFunc(got, func(d []byte) bool { return d[len(d)-1]%2 == 0 })
		if len(got) != 2 || !bytes.Equal(got[0], []byte{pingContext, 41}) || len(got[1]) != 14 || got[1][0] != 22 || got[1][13] != 43 {
			t.Errorf("got %x", got)
		}
	})
}

// PING and TIMESTAMP draft, section 3.1.
func TestTimestampContextsAreCheckedAcknowledgedAndClosed(t *testing.T) {
	bubble(t, func(t *testing.T) {
		s := newScript(t, Ping|Timestamp)
		for _, c := range []struct {
			why  string
			r    wire.RegisterTimestamp
			code uint64
		}{
			{"around packets", wire.RegisterTimestamp{Context: 20, Short: true}, 0},
			{"nested", wire.RegisterTimestamp{Context: 24, Inner: 20}, 0},
			{"a second time", wire.RegisterTimestamp{Context: 20}, 1},
			{"under its inner one", wire.RegisterTimestamp{Context: 18, Inner: 20}, 1},
			{"around an unknown one", wire.RegisterTimestamp{Context: 30, Inner: 28}, 1},
			{"the proxy's to allocate", wire.RegisterTimestamp{Context: 31}, 1},
			{"taken by PING", wire.RegisterTimestamp{Context: pingContext}, 1},
		} {
			s.say(c.r)
			if got, _ := s.wait(); len(got) != 1 || got[0] != (wire.AckTimestamp{Context: c.r.Context, ErrorCode: c.code}) {
				t.Errorf("%s: got %+v", c.why, got)
			}
		}
		pkt := s.client.udp(1, 0, 100)
		s.datagram([]byte{20}, short, pkt)
		s.datagram([]byte{24}, full, short, pkt)
		if n := s.delivered(); n != 2 {
			t.Errorf("%d of 2 stamped packets arrived", n)
		}

		s.say(wire.CloseTimestamp{Context: 20}, wire.RegisterTimestamp{Context: 20})
		want := []wire.Capsule{wire.CloseTimestamp{Context: 24}, wire.AckTimestamp{Context: 20, ErrorCode: 1}}
		if got, _ := s.wait(); !slices.Equal(got, want) {
			t.Errorf("after a close got %+v, want %+v", got, want)
		}
		s.datagram([]byte{20}, short, pkt)
		if n := s.delivered(); n != 0 || s.proxy.drops.Count(drop.UnknownContext) != 1 {
			t.Errorf("%d arrived on a closed context; drops %v", n, s.proxy.drops.Snapshot())
		}

		for id := range uint64(100) {
			s.say(wire.RegisterTimestamp{Context: 100 + 2*id})
		}
		got, _ := s.wait()
		if accepted := len(slices.DeleteFunc(got, func(c wire.Capsule) bool { return c.(wire.AckTimestamp).ErrorCode != 0 })); accepted != maxContexts-4 {
			t.Errorf("%d more contexts were accepted", accepted)
		}
	})
}

// PING and TIMESTAMP draft, section 3.1; RFC 9484, section 5.
func TestFalseStartWaitsARoundTripForItsContext(t *testing.T) {
	bubble(t, func(t *testing.T) {
		s := newScript(t, Timestamp)
		s.datagram([]byte{20}, short, s.client.udp(1, 0, 100))
		s.datagram([]byte{22}, short, s.client.udp(1, 1, 100))
		time.Sleep(8 * ms)
		s.say(wire.RegisterTimestamp{Context: 20, Short: true})
		if n := s.delivered(); n != 1 || s.proxy.drops.Count(drop.UnknownContext) != 1 {
			t.Errorf("%d arrived; drops %v", n, s.proxy.drops.Snapshot())
		}
	})
}

func TestOwnContextIsUsedOnlyWhileThePeerAgrees(t *testing.T) {
	bubble(t, func(t *testing.T) {
		s := newScript(t, Timestamp)
		for _, step := range []struct {
			say     wire.Capsule
			context byte
		}{{&wire.Skipped{Type: 0x17}, 0}, {wire.AckTimestamp{Context: 1}, 1}, {wire.CloseTimestamp{Context: 1}, 0}} {
			s.say(step.say)
			s.wait()
			s.proxy.send(s.proxy.udp(1, 0, 100))
			if _, got := s.wait(); len(got) != 1 || got[0][0] != step.context || len(got[0]) != 101+4*int(step.context) {
				t.Errorf("after %+v got %x", step.say, got)
			}
		}
	})
}

// Retransmission draft, section 4.
func TestBothFormsOfTheLimit(t *testing.T) {
	bubble(t, func(t *testing.T) {
		s := newScript(t, Retrans|Ping)
		for _, step := range []struct {
			say  wire.RetxLimit
			want int
		}{
			{wire.RetxLimit{AllContexts: true, Limit: 3}, 3},
			{wire.RetxLimit{Context: 0, Limit: 5}, 5},
			{wire.RetxLimit{Context: pingContext, Limit: 9}, 5},
			{wire.RetxLimit{AllContexts: true, Limit: 1 << 60}, 16},
		} {
			s.say(step.say)
			if s.wait(); s.proxy.Stats().RetxLimit != step.want {
				t.Errorf("after %+v the limit is %d", step.say, s.proxy.Stats().RetxLimit)
			}
		}
		s.link.Set(netlab.Shape{Delay: 5 * ms, Loss: 0.3})
		for range 20 {
			s.proxy.Check()
			s.wait()
		}
		if stats := s.proxy.Stats(); stats.Retransmitted > 0 || stats.Loss == 0 {
			t.Errorf("%d PINGs were resent, at a loss of %.2f", stats.Retransmitted, stats.Loss)
		}
	})
}

// RFC 9297, sections 3.2 and 3.5; RFC 9484, section 5.
func TestPlainTunnelSkipsWhatItDoesNotKnow(t *testing.T) {
	bubble(t, func(t *testing.T) {
		s := newScript(t, 0)
		pkt := s.client.udp(1, 0, 100)
		s.say(&wire.Skipped{Type: 0x40, Length: 9000}, wire.RetxLimit{AllContexts: true, Limit: 3}, wire.RegisterTimestamp{Context: 20},
			&wire.Datagram{Payload: append([]byte{0}, pkt...)}, wire.RouteAdvertisement{})
		for _, context := range []byte{pingContext, dataContext, 20, 0} {
			s.datagram([]byte{context}, pkt)
		}
		s.datagram()
		s.datagram([]byte{0}, pkt[:50])
		capsules, datagrams := s.wait()
		if n := s.delivered(); n != 2 || len(capsules)+len(datagrams) > 0 || len(s.proxy.capsules) != 1 || s.proxy.Stats().RetxLimit != 0 {
			t.Errorf("%d of 2 packets arrived, and the proxy said %v and %x", n, capsules, datagrams)
		}
		if d := &s.proxy.drops; d.Count(drop.UnknownContext) != 3 || d.Count(drop.Malformed) != 2 {
			t.Errorf("drops: %v", d.Snapshot())
		}
	})
}

func TestDuplicatesAreRemoved(t *testing.T) {
	bubble(t, func(t *testing.T) {
		s := newScript(t, Feedback)
		for _, n := range []wire.Numbered{{Seq: 0}, {Seq: 2}, {Seq: 2, Resent: true}, {Seq: 1, Resent: true}, {Seq: 3}} {
			header := make([]byte, wire.NumberedLen)
			n.Put(header)
			s.datagram([]byte{dataContext}, header, s.client.udp(1, n.Seq, 100))
		}
		_, got := s.wait()
		var r wire.Report
		if len(got) != 1 || r.Parse(got[0][1:], 10) != nil {
			t.Fatalf("got %x, want one report", got)
		}
		// A resent packet is acknowledged without a time (receive timestamps draft, section 5).
		var timed []uint64
		for _, at := range r.Ack.Times {
			timed = append(timed, at.Seq)
		}
		if !r.HasTimestamp || !slices.Equal(r.Ack.Ranges, []wire.AckRange{{Smallest: 0, Largest: 3}}) || !slices.Equal(timed, []uint64{3, 2, 0}) {
			t.Errorf("the report is %+v", r)
		}
		if n := s.delivered(); n != 4 || s.proxy.drops.Count(drop.Duplicate) != 1 {
			t.Errorf("%d arrived; drops %v", n, s.proxy.drops.Snapshot())
		}
	})
}

func TestBadFeedbackMeansReno(t *testing.T) {
	for name, report := range map[string][]byte{
		"none":              nil,
		"of unsent packets": wire.AppendAckFrame([]byte{reportContext}, &wire.Ack{Ranges: []wire.AckRange{{Largest: 1 << 40}}}, 100),
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				s := newScript(t, Feedback)
				if got := s.proxy.Stats().Controller; got != "delay" {
					t.Fatalf("it starts with %s", got)
				}
				for range 10 {
					if s.proxy.flow(1, 20, 1000, ms); report != nil {
						s.datagram(report)
					}
					s.wait()
				}
				s.proxy.flow(1, 20, 1000, ms)
				if _, got := s.wait(); len(got) != 20 || s.proxy.Stats().Controller != "reno" || len(s.proxy.Stats().Warnings) != 1 {
					t.Errorf("%d of 20 packets came, with %+v", len(got), s.proxy.Stats())
				}
			})
		})
	}
}

func TestPingFloodIsAnsweredAtABoundedRate(t *testing.T) {
	bubble(t, func(t *testing.T) {
		s := newScript(t, Ping)
		for range 500 {
			s.datagram([]byte{pingContext, 40})
		}
		if _, got := s.wait(); len(got) > replyBurst+10 || s.proxy.drops.Count(drop.RateLimited) < 390 {
			t.Errorf("%d datagrams came; drops %v", len(got), s.proxy.drops.Snapshot())
		}
	})
}

// RFC 9484, section 7.2.
func TestUnansweredCapsuleProbeTurnsIPv6Off(t *testing.T) {
	bubble(t, func(t *testing.T) {
		s := newScript(t, Ping)
		s.link.Set(netlab.Shape{Delay: 5 * ms, MTU: 1280})
		for range 200 { // answering the PINGs that come as datagrams, and no others
			_, got := s.wait()
			for _, d := range got {
				if seq, _, err := wire.ParsePing(d[1:]); err == nil {
					s.datagram(wire.AppendPing([]byte{pingContext}, seq+1, 0))
				}
			}
		}
		if path := s.proxy.Path(); !path.NoIPv6 || path.MTU >= minIPv6 {
			t.Errorf("got %+v", path)
		}
	})
}

func TestNumbersTooLargeToReportAreRefused(t *testing.T) {
	bubble(t, func(t *testing.T) {
		s := newScript(t, Feedback)
		s.proxy.Tunnel.mu.Lock()
		s.proxy.receiver.order.Add(nil, nil, 1<<62-1, 0, 0)
		s.proxy.Tunnel.mu.Unlock()
		s.datagram([]byte{dataContext, 0, 0, 0, 5, 0, 0}, s.client.udp(1, 0, 100))
		if time.Sleep(2 * lazyReport); s.proxy.drops.Count(drop.Malformed) != 1 {
			t.Errorf("drops: %v", s.proxy.drops.Snapshot())
		}
	})
}

func TestWaysToEnd(t *testing.T) {
	for name, c := range map[string]struct {
		act  func(*script)
		want error
	}{
		"clean":     {func(s *script) { s.client.stream.Close(carrier.Done) }, io.EOF},
		"malformed": {func(s *script) { s.say(&wire.Skipped{Type: 1, Length: 3}) }, wire.ErrMalformed},
		"too many":  {func(s *script) { s.say(slices.Repeat([]wire.Capsule{&wire.Skipped{Type: 0x17}}, 2*capsuleBurst)...) }, ErrOverloaded},
		"unread": {func(s *script) {
			s.link.Set(netlab.Shape{Outage: true})
			for range 300 {
				s.proxy.SendCapsules(&wire.Skipped{Type: 0x17, Length: 10000})
				synctest.Wait()
			}
		}, ErrOverloaded},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				s := newScript(t, AllExtensions)
				c.act(s)
				if err := <-s.proxy.ended; !errors.Is(err, c.want) {
					t.Errorf("it ended with %v", err)
				}
				if s.proxy.flow(1, 3, 100, 0); s.proxy.drops.Count(drop.NoTunnel) != 3 {
					t.Errorf("after the end, drops are %v", s.proxy.drops.Snapshot())
				}
			})
		})
	}
}

// FuzzContexts gives a tunnel any datagrams and capsules, split at each 0xff 0xff.
func FuzzContexts(f *testing.F) {
	split := []byte{0xff, 0xff}
	pkt := (&end{from: clientAddr, to: originAddr}).udp(1, 0, 60)
	f.Add(bytes.Join([][]byte{
		wire.AppendCapsule(nil, wire.RetxLimit{AllContexts: true, Limit: 2}),
		wire.AppendCapsule(nil, wire.RegisterTimestamp{Context: 20, Inner: dataContext, Short: true}),
		slices.Concat([]byte{20}, short, []byte{0, 0, 0, 2, 0, 1}, pkt),
		slices.Concat([]byte{0}, pkt),
		wire.AppendCapsule(nil, wire.CloseTimestamp{Context: 20}),
		{pingContext, 1}, {pingContext, 3}, {pingContext, 4},
		wire.AppendAckFrame(wire.AppendTimestampFrame([]byte{reportContext}, 5000),
			&wire.Ack{Ranges: []wire.AckRange{{Largest: 2}}, Times: []wire.ReceiveTime{{Seq: 2, Time: 9000}, {Seq: 1, Time: 10}}}, 100),
	}, split))
	f.Fuzz(func(t *testing.T, input []byte) {
		synctest.Test(t, func(t *testing.T) {
			s := newScript(t, AllExtensions)
			s.proxy.flow(1, 5, 100, ms)
			for part := range bytes.SplitSeq(input, split) {
				if c, err := wire.NewCapsuleReader(bytes.NewReader(part)).Next(); err == nil && !isDatagram(c) {
					s.proxy.capsule(c)
				}
				s.proxy.receiveCapsules([][]byte{part}, nil)
				time.Sleep(ms)
			}
			s.wait()
			s.proxy.send(s.proxy.udp(1, 0, 777))
			if _, got := s.wait(); !slices.ContainsFunc(got, func(d []byte) bool { return len(d) > 777 && len(d) < 800 }) {
				t.Error("the tunnel no longer sends")
			}
		})
	})
}

func isDatagram(c wire.Capsule) bool {
	_, is := c.(*wire.Datagram)
	return is
}
