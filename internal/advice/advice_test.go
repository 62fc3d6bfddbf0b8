package advice_test

import (
	"os"
	"regexp"
	"testing"

	"github.com/trustmesh/trustmesh/internal/advice"
)

// The reasons are read from where they are declared, so a new one fails here.
func TestEveryDeclaredReasonHasAdvice(t *testing.T) {
	for path, pattern := range map[string]string{
		"../../identity/refusal.go": `Reason = "(\w+)"`,
		"../taskwire/taskwire.go":   `Reason\w+ += "(\w+)"`,
		"../taskrun/outcome.go":     `reason\w+ += "(\w+)"`,
		"../hubwire/hubwire.go":     `(?:BadRequest|NotHolder|Denied) += "(\w+)"`,
		"../../docs/protocol.md":    "(?m)^\\| `((?:agent|result|call)_\\w+|task_not_\\w+)`",
	} {
		source, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		found := regexp.MustCompile(pattern).FindAllSubmatch(source, -1)
		if len(found) == 0 {
			t.Errorf("%s declares no reason any more: point this test at their new place", path)
		}
		for _, match := range found {
			if a := advice.For(string(match[1])); a.Reason == advice.Other || a.Meaning == "" || a.Fix == "" {
				t.Errorf("%s, from %s, has no advice", match[1], path)
			}
		}
	}
}

func TestNoReasonIsListedTwice(t *testing.T) {
	for _, a := range advice.All() {
		if advice.For(a.Reason) != a {
			t.Errorf("%s is listed twice", a.Reason)
		}
	}
}

func TestAnUnknownReasonIsNotRepeated(t *testing.T) {
	if a := advice.For("<b>made up</b>"); a.Reason != advice.Other || a.Meaning == "" || a.Fix == "" {
		t.Errorf("got %+v", a)
	}
}
