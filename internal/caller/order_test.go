package caller

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestOrderGivesEachReplyOnceInSequence(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var want []uint64
		for seq := range rapid.Uint64Range(1, 20).Draw(t, "count") {
			want = append(want, seq)
		}
		repeats := rapid.SliceOf(rapid.SampledFrom(want)).Draw(t, "repeats")
		var o order
		var got []uint64
		now := time.Now()
		for _, seq := range rapid.Permutation(slices.Concat(want, repeats)).Draw(t, "arrivals") {
			var r reply
			r.Seq = seq
			o.add(r, now)
			for r, ok := o.pop(now); ok; r, ok = o.pop(now) {
				got = append(got, r.Seq)
			}
		}
		if !slices.Equal(got, want) || o.bytes != 0 || o.gapAge(now) != 0 {
			t.Fatalf("got %v, with %d bytes held and a gap of %s", got, o.bytes, o.gapAge(now))
		}
	})
}
