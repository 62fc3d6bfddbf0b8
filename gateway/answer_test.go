package gateway_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/audit"
)

func TestAnAnswerToAnothersTaskIsAuditedAsDenied(t *testing.T) {
	w := startWith(t, nil, "")
	clerk, stranger := w.as(w.addReader("clerk"), "ask", a2a.V1), w.as(w.addReader("stranger"), "ask", a2a.V1)
	asked := w.must(clerk, text("go"))

	w.refused(stranger, answer(asked, "mine"), a2a.CodeTaskNotFound)
	w.refused(w.as(w.APIKey, "ask", a2a.V1), answer(asked, "mine"), a2a.CodeTaskNotFound)
	w.expectRan(1)
	if done := w.must(clerk, answer(asked, "this")); done.Text() != "chose this" {
		t.Errorf("the owner's answer gave %+v", done)
	}
	w.expectRan(2)

	var got []string
	for line := range strings.Lines(w.do("GET", "/api/v1/platform/audit?format=jsonl&task="+asked.ID, w.APIKey, "").body) {
		if e := read[audit.Event](t, line); e.Kind == audit.Decision {
			got = append(got, fmt.Sprint(e.User, " ", e.Outcome))
		}
	}
	slices.Sort(got)
	if want := []string{"admin denied", "clerk allowed", "clerk allowed", "stranger denied"}; !slices.Equal(got, want) {
		t.Errorf("the trail of the task has %q, want %q", got, want)
	}
}
