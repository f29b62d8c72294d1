package ring

import "testing"

// Each byte of script pushes or pops a few items, on a Ring and on a slice.
func FuzzRingAgreesWithASlice(f *testing.F) {
	f.Add([]byte{12, 9, 14, 200, 101, 255, 255, 2})
	f.Fuzz(func(t *testing.T, script []byte) {
		var r Ring[int]
		var want []int
		next := 0
		for _, step := range script[:min(len(script), 200)] {
			for range step / 2 {
				if step%2 == 0 {
					next++
					r.Push(next)
					want = append(want, next)
				} else if len(want) > 0 {
					if got := r.Pop(); got != want[0] {
						t.Fatalf("popped %d, want %d", got, want[0])
					}
					want = want[1:]
				}
			}
			if r.Len() != len(want) {
				t.Fatalf("length %d, want %d", r.Len(), len(want))
			}
			for i, v := range want {
				if *r.At(i) != v {
					t.Fatalf("item %d is %d, want %d", i, *r.At(i), v)
				}
			}
		}
	})
}

func cycle(r *Ring[*int], items, times int) {
	for range times {
		for range items {
			r.Push(&items)
		}
		for range items {
			r.Pop()
		}
	}
}

func TestGivesMemoryBackOnlyWhenItIsUnused(t *testing.T) {
	var r Ring[*int]
	cycle(&r, 1024, 1)
	cycle(&r, 300, 2*shrinkAfter)
	if len(r.items) != 1024 {
		t.Errorf("a ring in use went from 1024 to %d places", len(r.items))
	}
	for _, p := range r.items {
		if p != nil {
			t.Fatal("a popped item is still referred to")
		}
	}
	cycle(&r, 1, 10*shrinkAfter)
	if len(r.items) != 32*minSize {
		t.Errorf("an idle ring keeps %d places", len(r.items))
	}
}
