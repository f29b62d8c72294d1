package timestamp

import (
	"encoding/hex"
	"testing"
	"time"
)

// RFC 5905, section 6.
func TestNTPFormats(t *testing.T) {
	at := NTP(time.Date(1970, 1, 1, 0, 0, 1, 500_000_000, time.UTC))
	for f, want := range map[Format]string{Full: "83aa7e8180000000", Short: "7e818000"} {
		if got := hex.EncodeToString(f.Append(nil, at)); got != want {
			t.Errorf("format %d is %s, want %s", f, got, want)
		}
	}
}

func TestReadUndoesAppendAcrossAWrap(t *testing.T) {
	era := NTP(time.Date(2036, 2, 7, 6, 28, 16, 0, time.UTC))
	for f, resolution := range map[Format]time.Duration{Full: 2, Short: 16 * time.Microsecond} {
		for _, at := range []time.Duration{era - 1234567, era, era + 7654321} {
			for _, near := range []time.Duration{at - 9*time.Hour, at - time.Second, at, at + time.Second, at + 9*time.Hour} {
				if got := f.Read(f.Append(nil, at), near); (got - at).Abs() > resolution {
					t.Errorf("format %d read near %v is off by %v", f, near-at, got-at)
				}
			}
		}
	}
}
