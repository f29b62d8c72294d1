package wire

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"testing"
)

// PING and TIMESTAMP draft §2.2.
func TestPing(t *testing.T) {
	b := AppendPing(nil, 300, 3)
	if seq, opaque, err := ParsePing(b); !bytes.Equal(b, unhex("412c 000000")) || seq != 300 || len(opaque) != 3 || err != nil {
		t.Errorf("%x parsed as %d, %x, %v", b, seq, opaque, err)
	}
	_, _, err := ParsePing(b[:1])
	wantMalformed(t, "half a sequence number", err, "PING")
}

func TestNumbered(t *testing.T) {
	b, want := unhex("000000000000 45"), Numbered{Seq: 0x01020304, Distance: MaxDistance}
	if want.Put(b); !bytes.Equal(b, unhex("01020304 7fff 45")) {
		t.Errorf("encoded as %x", b)
	}
	markResent(b)
	want.Resent = true
	if got, packet, err := ParseNumbered(b); got != want || len(packet) != 1 || err != nil || b[4] != 0xff {
		t.Errorf("%x parsed as %+v, %x, %v", b, got, packet, err)
	}
	_, _, err := ParseNumbered(b[:5])
	wantMalformed(t, "short header", err, "numbered")
}

var sampleAck = Ack{
	Delay:  5,
	Ranges: []AckRange{{96, 100}, {87, 91}},
	Times:  []ReceiveTime{{99, 380}, {98, 370}, {97, 370}, {91, 330}, {90, 320}},
}

const sampleReport = "42f5 4400" + "22 4064 05 01 04 03 04" + "02" + "01 03 417c 0a 00" + "04 02 28 0a"

// QUIC timestamps draft §2.3; receive timestamps draft §5 and §5.1.
func TestReportEncoding(t *testing.T) {
	var b []byte
	var r Report
	allocs := testing.AllocsPerRun(10, func() {
		b = AppendAckFrame(AppendTimestampFrame(b[:0], 1024), &sampleAck, 100)
		if err := r.Parse(b, 5); err != nil {
			t.Fatal(err)
		}
	})
	if !bytes.Equal(b, unhex(sampleReport)) || !reflect.DeepEqual(r, Report{1024, true, sampleAck, true}) || allocs != 0 {
		t.Errorf("%x parsed as %+v, with %v allocations", b, r, allocs)
	}
}

// QUIC timestamps draft §2.2.
func TestLargestTimestampIsKept(t *testing.T) {
	var r Report
	if err := r.Parse(unhex("42f5 01 42f5 09 42f5 03"), 0); err != nil || r.Timestamp != 9 || r.HasAck {
		t.Errorf("got %+v, %v", r, err)
	}
}

// Receive timestamps draft §6.1: a frame is cut to fit its packet.
func TestAckFrameFitsRoom(t *testing.T) {
	for room := range 22 {
		var r Report
		b := AppendAckFrame([]byte{0xee}, &sampleAck, room)[1:]
		if err := r.Parse(b, 5); err != nil || len(b) > room || r.HasAck != (room >= 7) || room >= 7 && room-len(b) > 3 {
			t.Fatalf("room %d: %x, %v", room, b, err)
		}
		if !slices.Equal(r.Ack.Ranges, sampleAck.Ranges[:len(r.Ack.Ranges)]) || !slices.Equal(r.Ack.Times, sampleAck.Times[:len(r.Ack.Times)]) {
			t.Errorf("room %d kept %+v, not the newest entries", room, r.Ack)
		}
	}
}

func TestMalformedReports(t *testing.T) {
	for _, c := range []struct{ rule, hex, cause string }{
		{"receive timestamps draft §4 maximum", sampleReport, "more timestamps"},
		{"RFC 9000 §19.3.1 first range below 0", "22 05 00 00 06 00", "negative"},
		{"RFC 9000 §19.3.1 gap below 0", "22 05 00 01 04 00 00 00", "negative"},
		{"receive timestamps draft §5.1 gap below 0", "22 05 00 00 00 01 06 01 00", "negative"},
		{"receive timestamps draft §5.1 run below 0", "22 00 00 00 00 01 00 02 00 00", "negative"},
		{"receive timestamps draft §4.1 time before the basis", "22 05 00 00 05 01 00 02 03 04", "negative"},
		{"unknown frame", "01", "unknown"},
		{"two acknowledgements", "22 00 00 00 00 00 22 00 00 00 00 00", "more than one"},
		{"cut short", "22 05 00", "inside a field"},
	} {
		wantMalformed(t, c.rule, new(Report).Parse(unhex(c.hex), 4), c.cause)
	}
	many := append(unhex("22 7fff 00 4100 00"), make([]byte, 2*maxAckRanges+1)...)
	wantMalformed(t, "range bound", new(Report).Parse(many, 4), "too many ranges")
}

func FuzzReport(f *testing.F) {
	f.Add(unhex(sampleReport))
	f.Fuzz(func(t *testing.T, payload []byte) {
		var first, second Report
		if err := first.Parse(payload, 64); err != nil {
			if !errors.Is(err, ErrMalformed) {
				t.Fatal(err)
			}
			return
		}
		if err := second.Parse(AppendAckFrame(nil, &first.Ack, 1<<16), 64); err != nil || !reflect.DeepEqual(first.Ack, second.Ack) {
			t.Fatalf("%+v came back as %+v, %v", first.Ack, second.Ack, err)
		}
	})
}

func FuzzDatagramPayloads(f *testing.F) {
	f.Add(unhex("01020304 8005 45"))
	f.Fuzz(func(t *testing.T, payload []byte) {
		if seq, opaque, err := ParsePing(payload); err == nil {
			if again, _, _ := ParsePing(AppendPing(nil, seq, 0)); again != seq || !bytes.HasSuffix(payload, opaque) {
				t.Errorf("PING %d came back as %d", seq, again)
			}
		}
		if n, packet, err := ParseNumbered(payload); err == nil {
			again := append(make([]byte, NumberedLen), packet...)
			if n.Put(again); !bytes.Equal(again, payload) {
				t.Errorf("%x came back as %x", payload, again)
			}
		}
	})
}
