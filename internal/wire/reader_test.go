package wire

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"reflect"
	"testing"
	"testing/iotest"
)

func wantNext(t *testing.T, r *CapsuleReader, want Capsule) {
	t.Helper()
	if got, err := r.Next(); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v; want %+v", got, err, want)
	}
}

// RFC 9297 §3.2 (unknown and greased types) and §3.5 (oversized DATAGRAM capsules).
func TestSkipsWithoutBuffering(t *testing.T) {
	for _, s := range []*Skipped{{0x29*7 + 0x17, 0}, {0x17, 1 << 20}, {typeDatagram, maxDatagram + 1}, {typeDatagram, 1 << 20}} {
		r := reader(AppendCapsule(AppendCapsule(nil, s), AddressAssign{}))
		wantNext(t, r, s)
		wantNext(t, r, AddressAssign{})
		if len(r.buf) > busyBuffer || s.Oversized() != (s.Type == typeDatagram) {
			t.Errorf("%+v: buffer of %d bytes, oversized %v", s, len(r.buf), s.Oversized())
		}
	}
}

// Retransmission draft §3: without negotiation even a bad capsule is merely unknown.
func TestIgnoredExtensions(t *testing.T) {
	r := reader(unhex("40ba 00 40bb 00 aa7d5103 01 06"))
	r.IgnoreRetrans = true
	wantNext(t, r, &Skipped{Type: typeRetxLimitOne})
	wantNext(t, r, &Skipped{Type: typeRetxLimitAll})
	wantNext(t, r, CloseTimestamp{6})

	r = reader(unhex("aa7d5101 00 aa7d5102 00 aa7d5103 00 40bb 01 02"))
	r.IgnoreTimestamp = true
	for i := range uint64(3) {
		wantNext(t, r, &Skipped{Type: typeRegisterTimestamp + i})
	}
	wantNext(t, r, RetxLimit{AllContexts: true, Limit: 2})
}

// RFC 9297 §1.1: integers need not be minimally encoded.
func TestLongVarints(t *testing.T) {
	wantNext(t, reader(unhex("c0000000000000ba 8000000a c000000000000006 4009")), RetxLimit{Context: 6, Limit: 9})
}

func TestReadErrorIsNotMalformed(t *testing.T) {
	reset := errors.New("reset")
	_, err := NewCapsuleReader(io.MultiReader(bytes.NewReader(unhex("00 05 00")), iotest.ErrReader(reset))).Next()
	if !errors.Is(err, reset) || errors.Is(err, ErrMalformed) {
		t.Errorf("got %v, want the read error alone", err)
	}
}

// chunks hands out its bytes in pieces of random size, and counts the reads.
type chunks struct {
	rest  []byte
	rand  *rand.Rand
	reads int
}

func (c *chunks) Read(p []byte) (int, error) {
	if c.reads++; len(c.rest) == 0 {
		return 0, io.EOF
	}
	n := copy(p, c.rest[:min(len(c.rest), 1+c.rand.IntN(100_000))])
	c.rest = c.rest[n:]
	return n, nil
}

func TestBatchesStayValidWhileBuffered(t *testing.T) {
	src := &chunks{rand: rand.New(rand.NewPCG(1, 2))}
	var want [][]byte
	for i := range 600 {
		size := src.rand.IntN(1500)
		if i%100 == 50 {
			size = maxDatagram
		}
		want = append(want, bytes.Repeat([]byte{byte(i)}, size))
		src.rest = AppendCapsule(src.rest, &Datagram{want[i]})
	}
	r, batches := NewCapsuleReader(src), 0
	for ; len(want) > 0; batches++ {
		var batch [][]byte
		for len(batch) == 0 || r.Buffered() {
			reads := src.reads
			c, err := r.Next()
			if err != nil || len(batch) > 0 && src.reads != reads {
				t.Fatalf("error %v, %d reads inside a batch", err, src.reads-reads)
			}
			batch = append(batch, c.(*Datagram).Payload)
		}
		if !reflect.DeepEqual(batch, want[:len(batch)]) {
			t.Fatalf("batch %d was damaged", batches)
		}
		want = want[len(batch):]
	}
	if batches > 100 {
		t.Errorf("600 capsules came in %d batches", batches)
	}
}

func TestDatagramCapsulesDoNotAllocate(t *testing.T) {
	d, buf, src := &Datagram{make([]byte, 1400)}, make([]byte, 0, 2048), new(bytes.Reader)
	r := NewCapsuleReader(src)
	allocs := testing.AllocsPerRun(100, func() {
		src.Reset(AppendCapsule(buf, d))
		if _, err := r.Next(); err != nil {
			t.Fatal(err)
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations per capsule", allocs)
	}
}

func FuzzCapsuleReader(f *testing.F) {
	for _, e := range encodings {
		f.Add(unhex(e.hex))
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		whole, slow := reader(stream), NewCapsuleReader(iotest.OneByteReader(bytes.NewReader(stream)))
		for {
			c, err := whole.Next()
			if err != nil {
				if !errors.Is(err, io.EOF) && !errors.Is(err, ErrMalformed) {
					t.Fatal(err)
				}
				return
			}
			wantNext(t, slow, c)
			wantNext(t, reader(AppendCapsule(nil, c)), c)
		}
	})
}
