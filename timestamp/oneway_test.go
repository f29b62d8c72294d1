package timestamp

import (
	"testing"
	"time"
)

func TestOneWayDelays(t *testing.T) {
	var o OneWay
	now, offset := time.Duration(0), 5*time.Hour
	// exchange runs for a time, with a clock that gains ppm, and checks the result.
	exchange := func(why string, length, out, in time.Duration, ppm int, slack time.Duration) {
		t.Helper()
		for end := now + length; now < end; now += 100 * ms {
			offset += time.Duration(100 * ppm)
			if !o.Add(now+out+3*ms+in, now, now+out+offset, 3*ms) {
				t.Fatalf("%s: a true sample was refused", why)
			}
		}
		if gotOut, gotIn, _ := o.Delays(); (gotOut-out).Abs() > slack || (gotIn-in).Abs() > slack {
			t.Errorf("%s: got %v and %v, want %v and %v", why, gotOut, gotIn, out, in)
		}
	}
	exchange("an even path", time.Second, 10*ms, 10*ms, 0, 0)
	exchange("a queue on the way out", 10*time.Second, 210*ms, 10*ms, 0, 0)
	exchange("a queue on the way back", 10*time.Second, 10*ms, 90*ms, 0, 0)
	exchange("the queue gone", time.Second, 10*ms, 10*ms, 0, 0)
	exchange("drift on a longer route", time.Hour, 20*ms, 20*ms, 100, 6*ms)
	offset -= time.Hour
	exchange("a clock set back", 100*ms, 20*ms, 20*ms, 0, 0)

	if o.Add(now+ms, now, now, time.Second) {
		t.Error("an answer that was held for longer than the round trip was taken")
	}
}
