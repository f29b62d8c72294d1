package udp

import (
	"testing"
	"time"
)

func TestOnlyAStandingFloodIsShed(t *testing.T) {
	const ms, packet, full = time.Millisecond, 1400, 40 * 1400
	var s shedder
	var heavy, light load
	now := time.Hour
	// run reads both peers each millisecond, and returns the share kept of the heavy one.
	run := func(length, waited time.Duration, size int) float64 {
		t.Helper()
		kept := 0
		for end := now + length; now < end; now += ms {
			kept += s.keep(now, waited, &heavy, size, packet)
			if s.keep(now, waited, &light, 100, 100) != 100 {
				t.Fatal("the light peer was shed")
			}
		}
		return float64(kept) / float64(size*int(length/ms))
	}
	for _, step := range []struct {
		why            string
		length, waited time.Duration
		size           int
		least, most    float64
	}{
		{"a short queue", 5 * time.Second, 10 * ms, full, 1, 1},
		{"a pause", 150 * ms, 100 * ms, full, 1, 1},
		{"after it", time.Second, 0, full, 1, 1},
		{"a flood", 2 * time.Second, 500 * ms, full, 0.05, 0.15},
		{"the same, kept in check", 5 * time.Second, 0, full, 0.04, 0.06},
		{"its sender slows down", 3 * time.Second, 0, packet, 1, 1},
		{"and is trusted again", time.Second, 5 * ms, full, 1, 1},
	} {
		if kept := run(step.length, step.waited, step.size); kept < step.least || kept > step.most {
			t.Errorf("%s: %.2f was kept", step.why, kept)
		}
	}
}
