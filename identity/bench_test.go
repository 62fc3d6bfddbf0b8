package identity_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/registry"
)

// BenchmarkVerifyFirst times Verify of a bound request that it has never seen
// beside golang-jwt's Parse of the same token. The two take turns, so that load
// hits both. "ratio" compares the totals, and needs a quiet machine or a long
// run; "median-ratio" is blind to pauses, the garbage collector's included.
// ns/op also counts the signing. The revocation list has 100,000 entries.
func BenchmarkVerifyFirst(b *testing.B) {
	const frame = `{"jsonrpc":"2.0","id":"t1","method":"SendMessage","params":{"message":{"messageId":"m1","role":"ROLE_USER","parts":[{"text":"%s"}]}}}`
	w, out := newWorld(), to(planner)
	out.Body = fmt.Appendf(nil, frame, strings.Repeat("Find the last invoice. ", 50)[:1024-len(frame)+len("%s")])
	revoked := make([]registry.Revocation, 100_000)
	for i := range revoked {
		revoked[i] = registry.Revocation{Kind: registry.RevokedToken, Name: fmt.Sprint(i)}
	}
	w.revoke(revoked...)
	signer, verifier, key := w.signer(web), w.verifier(planner), w.rings[web].PublicKeys(w.now)[0].ECDSA()
	parser := jwt.NewParser(jwt.WithTimeFunc(w.clock))
	keyFunc := func(*jwt.Token) (any, error) { return key, nil }

	var took [2][]time.Duration
	var total [2]time.Duration
	for i := 0; b.Loop(); i++ {
		m := brokertest.Must(signer.SignUser(ada, out)).Message
		token := m.Properties.Get(tokenProperty)
		for _, side := range [2]int{i % 2, 1 - i%2} {
			var err error
			began := time.Now()
			if side == 0 {
				_, err = verifier.Verify(m)
			} else {
				_, err = parser.Parse(token, keyFunc)
			}
			d := time.Since(began)
			if err != nil {
				b.Fatal(err)
			}
			took[side], total[side] = append(took[side], d), total[side]+d
		}
	}
	median := func(side int) float64 { return float64(slices.Sorted(slices.Values(took[side]))[b.N/2]) }
	b.ReportMetric(median(0), "verify-median-ns")
	b.ReportMetric(median(1), "jwt-median-ns")
	b.ReportMetric(median(0)/median(1), "median-ratio")
	b.ReportMetric(float64(total[0])/float64(total[1]), "ratio")
}
