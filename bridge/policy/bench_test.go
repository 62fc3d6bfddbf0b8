package policy

import (
	"crypto/ed25519"
	"slices"
	"testing"
	"time"
)

// BenchmarkAuthorize takes turns between one signature check, a token never
// seen before and a repeat, so that other load weighs on all three alike.
func BenchmarkAuthorize(b *testing.B) {
	for name, appended := range map[string]string{"minted": "", "attenuated": `check if service("mcp", "warehouse");`} {
		b.Run(name, func(b *testing.B) {
			w := newWorld(b, "", "")
			w.change(func(v *View) { v.Attenuation = must(LoadNodeConfig("testdata/node.yaml")).Attenuation })
			began := time.Now()
			w.Verifier.now = func() time.Time { return start.Add(time.Since(began)) } // Reading the clock is part of the cost.
			ctx, public, message := b.Context(), publicOf(w.key), make([]byte, 64)
			signature := ed25519.Sign(w.key, message)
			var verify, first, repeat []time.Duration
			for b.Loop() {
				token := w.mint(ada)
				if appended != "" {
					token = attenuate(token, appended)
				}
				t0 := time.Now()
				valid := ed25519.Verify(public, message, signature)
				t1 := time.Now()
				_, errFirst := w.Authorize(ctx, token, caller, warehouse)
				t2 := time.Now()
				_, errRepeat := w.Authorize(ctx, token, caller, warehouse)
				verify, first, repeat = append(verify, t1.Sub(t0)), append(first, t2.Sub(t1)), append(repeat, time.Since(t2))
				if !valid || errFirst != nil || errRepeat != nil {
					b.Fatal(valid, errFirst, errRepeat)
				}
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(verify), "verify-ns")
			for name, times := range map[string][]time.Duration{"first": first, "repeat": repeat} {
				b.ReportMetric(median(times), name+"-ns")
				b.ReportMetric(median(times)/median(verify), name+"-ratio")
				b.ReportMetric(total(times)/total(verify), name+"-total-ratio")
			}
		})
	}
}

func median(times []time.Duration) float64 {
	slices.Sort(times)
	return float64(times[len(times)/2])
}

func total(times []time.Duration) (sum float64) {
	for _, t := range times {
		sum += float64(t)
	}
	return sum
}
