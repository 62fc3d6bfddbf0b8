package subject_test

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/trustmesh/trustmesh/internal/subject"
)

func TestSwap(t *testing.T) {
	if got := subject.Swap("acme/prod/a2a/v1/trust/gateway/gw.eu"); got != "acme.prod.a2a.v1.trust.gateway.gw/eu" {
		t.Errorf("got %s", got)
	}
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.StringMatching(`[a-c./*>]*`).Draw(t, "text")
		if got := subject.Swap(subject.Swap(text)); got != text {
			t.Fatalf("there and back gives %q", got)
		}
	})
}
