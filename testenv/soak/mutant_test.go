package soak_test

import (
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/testenv/internal/mutant"
	"github.com/trustmesh/trustmesh/testenv/soak/internal/history"
)

// mutation is a check to switch off, and what the checker must then find.
type mutation struct {
	name string
	edit mutant.Edit
	// fault, if set, is needed for the missing check to matter.
	fault string
	want  history.Property
	// detail is in the finding.
	detail string
}

var mutations = []mutation{
	{name: "signature", want: history.Forgery, detail: "(wrong signature)",
		edit: mutant.Prepend("identity", "check", "signature", "return nil")},
	{name: "binding", want: history.Forgery, detail: "(changed body)",
		edit: mutant.Prepend("identity", "check", "sameMessage", "return nil")},
	{name: "replay", want: history.Replay, detail: "served two copies",
		edit: mutant.Prepend("identity", "replayMemory", "add", "return nil")},
	{name: "replica", want: history.Replay, detail: "a second replica",
		edit: mutant.Prepend("identity", "check", "replica", "return nil")},
	{name: "revocation", want: history.Revocation,
		edit: mutant.Prepend("registry", "Registry", "UserRevoked", "return false")},
	{name: "order", want: history.StreamOrder, detail: "belongs", fault: "disconnect both workers",
		edit: mutant.Prepend("internal/caller", "order", "add", "$1.Seq = $0.next")},
	{name: "reply", want: history.Forgery, detail: "forged reply",
		edit: mutant.Prepend("identity", "Verifier", "VerifyReply",
			"$2.Properties = $2.Properties.With(propReplyMAC, $1.mac($2.Properties.Get(propReplySeq), $2.Body))")},
	{name: "acknowledgement", want: history.SecondRun, detail: "acknowledged in time",
		edit: mutant.Prepend("internal/caller", "Exchange", "watch", `if $2.After($0.delivery.due) {
			$0.delivery.due = $2.Add(firstRepeat)
			if again, err := $0.compose(attempt{}); err == nil { _ = $0.publish($1, again.Message) }
		}`)},
	{name: "takeover", want: history.EndState, detail: "is still", fault: "kill a gateway",
		edit: mutant.Prepend("internal/taskrun", "Runner", "adoptOrphans", "return nil")},
}

func TestTheCheckerNoticesAMissingCheck(t *testing.T) {
	pattern := brokertest.Must(regexp.Compile(*mutants))
	chosen := slices.DeleteFunc(slices.Clone(mutations), func(m mutation) bool { return !pattern.MatchString(m.name) })
	if len(chosen) == 0 {
		t.Fatalf("no mutation matches %q", pattern)
	}
	program := buildReplica(t, mutations) // Even one that is not run must still compile.
	for _, m := range chosen {
		t.Run(m.name, func(t *testing.T) {
			t.Setenv(mutant.Variable, m.name)
			s := startSoak(t, program, "")
			faults := slices.DeleteFunc(s.faults(rand.New(rand.NewPCG(*seed, 0))), func(f fault) bool { return f.name != m.fault })
			s.Until("the checker finds that "+string(m.want), func() bool {
				for _, f := range faults {
					s.suffer(f, time.Second/2)
				}
				events := s.events
				if m.want == history.EndState { // Under load, some task is always running.
					events = s.finish
				}
				findings := history.Check(events(), s.terms)
				at := slices.IndexFunc(findings, func(f history.Finding) bool { return f.Property == m.want && strings.Contains(f.Detail, m.detail) })
				if at >= 0 {
					t.Log(findings[at])
				}
				return at >= 0
			})
		})
	}
}

// buildReplica builds the program that runs each component.
func buildReplica(t *testing.T, mutations []mutation) string {
	t.Helper()
	edits := map[string]mutant.Edit{}
	for _, m := range mutations {
		edits[m.name] = m.edit
	}
	program := filepath.Join(t.TempDir(), "replica")
	build := exec.CommandContext(t.Context(), "go", "build", "-ldflags=-s -w", "-o", program,
		"-overlay", mutant.Overlay(t, edits), "./internal/replica")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("build the replica: %v\n%s", err, output)
	}
	return program
}
