package netlab

import (
	"encoding/binary"
	"errors"
	"math"
	"net"
	"net/netip"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

const ms = time.Millisecond

type arrival struct {
	index int
	after time.Duration
}

// cross sends count numbered packets of 1,250 bytes, which take 1 ms each at
// 10 Mbit/s, one every gap. It calls during once all are sent.
func cross(t *testing.T, c Config, count int, gap time.Duration, during func(*Link)) (got []arrival, stats Stats) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		client, server, link := Pair(c)
		start := time.Now()
		go func() {
			payload := make([]byte, 1250-ipv4Header-udpHeader)
			for i := range count {
				binary.BigEndian.PutUint32(payload, uint32(i))
				if _, err := client.WriteTo(payload, server.LocalAddr()); err != nil {
					t.Error(err)
				}
				time.Sleep(gap)
			}
			if during != nil {
				during(link)
			}
			time.Sleep(time.Minute)
			_ = server.Close()
		}()
		for buf := make([]byte, 4); ; {
			if _, _, err := server.ReadFrom(buf); err != nil {
				break
			}
			got = append(got, arrival{int(binary.BigEndian.Uint32(buf)), time.Since(start)})
		}
		stats = link.Stats(Up)
	})
	return got, stats
}

func TestArrivalTimes(t *testing.T) {
	for name, tc := range map[string]struct {
		shape  Shape
		gap    time.Duration
		during func(*Link)
		want   []arrival
	}{
		"perfect": {want: []arrival{{0, 0}, {1, 0}, {2, 0}, {3, 0}}},
		"rate and delay": {
			shape: Shape{Rate: 10 * Mbit, Delay: 5 * ms},
			want:  []arrival{{0, 6 * ms}, {1, 7 * ms}, {2, 8 * ms}, {3, 9 * ms}},
		},
		"short queue": {shape: Shape{Rate: 10 * Mbit, Queue: ms}, want: []arrival{{0, ms}, {1, 2 * ms}}},
		"policer":     {shape: Shape{Rate: 5 * Mbit, Policer: 1250}, gap: ms, want: []arrival{{0, 0}, {2, 2 * ms}}},
		"batches": {
			shape: Shape{Delay: ms, Batch: 10 * ms}, gap: 4 * ms,
			want: []arrival{{0, 10 * ms}, {1, 10 * ms}, {2, 10 * ms}, {3, 20 * ms}},
		},
		"the queue drains at a new rate": {
			shape: Shape{Rate: Mbit}, during: func(l *Link) { l.Set(Shape{Rate: 10 * Mbit}) },
			want: []arrival{{0, ms}, {1, 2 * ms}, {2, 3 * ms}, {3, 4 * ms}},
		},
	} {
		if got, _ := cross(t, Symmetric(tc.shape), 4, tc.gap, tc.during); !slices.Equal(got, tc.want) {
			t.Errorf("%s: arrivals %v, want %v", name, got, tc.want)
		}
	}
}

func TestDropsAreCountedByCause(t *testing.T) {
	for shape, want := range map[Shape]Stats{
		{MTU: 1250}:                {Delivered: 2, DeliveredBytes: 2500},
		{MTU: 1249}:                {TooBig: 2},
		{Outage: true}:             {Outage: 2},
		{DropUDP: true}:            {Blocked: 2},
		{Loss: 1}:                  {Lost: 2},
		{Rate: Mbit, Policer: 100}: {Policed: 2},
		{Rate: Mbit, Queue: ms}:    {Delivered: 1, DeliveredBytes: 1250, QueueDrops: 1},
	} {
		want.Offered = 2
		if _, got := cross(t, Symmetric(shape), 2, 0, nil); got != want {
			t.Errorf("%+v: stats %+v, want %+v", shape, got, want)
		}
	}
}

func TestLossIsSeededAndComesInBursts(t *testing.T) {
	const count = 5000
	for _, burst := range []int{1, 5} {
		c := Symmetric(Shape{Loss: 0.2, Burst: burst, Jitter: 5 * ms})
		got, stats := cross(t, c, count, ms, nil)
		if loss := float64(stats.Lost) / count; math.Abs(loss-0.2) > 0.03 {
			t.Errorf("bursts of %d: lost %.3f, want 0.2", burst, loss)
		}
		for i := 1; i < len(got); i++ {
			if gap := got[i].index - got[i-1].index - 1; gap < 0 || gap%burst != 0 {
				t.Fatalf("bursts of %d: packet %d follows %d", burst, got[i].index, got[i-1].index)
			}
		}
		if again, _ := cross(t, c, 100, ms, nil); !slices.Equal(again, got[:len(again)]) {
			t.Error("the same seed gave another result")
		}
		c.Seed++
		if other, _ := cross(t, c, 100, ms, nil); slices.Equal(other, got[:len(other)]) {
			t.Error("another seed gave the same result")
		}
	}
}

func TestRebindingAndDeadlines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server, link := Pair(Symmetric(Shape{Delay: ms}))
		var seen []Direction
		link.Tap(func(d Direction, _ []byte) { seen = append(seen, d) })
		pass := func(from, to *Conn, addr net.Addr) (net.Addr, error) {
			_, writeErr := from.WriteTo([]byte("x"), addr)
			deadlineErr := to.SetDeadline(time.Now().Add(time.Second))
			_, source, err := to.ReadFrom(make([]byte, 1))
			return source, errors.Join(writeErr, deadlineErr, err, to.SetDeadline(time.Time{}))
		}
		if err := client.Rebind(server.AddrPort()); err == nil {
			t.Error("took an address in use")
		}
		if err := client.Rebind(netip.MustParseAddrPort("192.0.2.9:9")); err != nil {
			t.Fatal(err)
		}
		source, err := pass(client, server, server.LocalAddr())
		if err != nil || source.String() != "192.0.2.9:9" {
			t.Fatalf("source %v, error %v", source, err)
		}
		if _, err := pass(server, client, client.LocalAddr()); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("to the old address: %v, want a timeout", err)
		}
		if _, err := pass(server, client, source); err != nil {
			t.Errorf("to the new address: %v", err)
		}
		link.Filter(func(d Direction, _ []byte) bool { return d == Down })
		if _, err := pass(server, client, source); err == nil {
			t.Error("a packet passed the filter")
		}
		if want := []Direction{Up, Down, Down}; !slices.Equal(seen, want) {
			t.Errorf("the tap saw %v, want %v", seen, want)
		}
	})
}

func TestUnreadDatagramsAreBounded(t *testing.T) {
	client, server, _ := Pair(Config{})
	for range maxUnread + 3 {
		if _, err := client.WriteTo(nil, server.LocalAddr()); err != nil {
			t.Fatal(err)
		}
	}
	if got := server.Overflows(); got != 3 {
		t.Errorf("%d overflows, want 3", got)
	}
}
