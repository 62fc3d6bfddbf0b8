package simulation_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	"github.com/trustmesh/trustmesh/testenv/internal/mutant"
)

// mutations each take one defence out of the product.
var mutations = []struct {
	name string
	edit mutant.Edit
	want violation
	// detail, if set, is in the finding.
	detail string
}{
	{name: "control tokens start work", want: underControlToken,
		edit: mutant.Prepend("identity", "check", "controlUse", "return nil")},
	{name: "nothing is renewed", want: wrongCalmOutcome, detail: string(finishes),
		edit: mutant.Prepend("internal/taskrun", "run", "untilRenewal", "return never")},
	{name: "agents pass no renewal on", want: wrongCalmOutcome, detail: string(finishes),
		edit: mutant.Prepend("internal/caller", "Exchange", "Renew",
			"if $0.client.member.Component().Type() == trustcard.Agent { return }")},
	{name: "renewal does not ask the regime", want: unapprovedToken,
		edit: mutant.Prepend("gateway", "grants", "reattest", "return $2.Turn.User, nil")},
	{name: "the gateway announces no end", want: startedAfterEnd,
		edit: mutant.Prepend("internal/taskrun", "Runner", "announceEnd", "return")},
	{name: "agents announce no end", want: ranOnAfterEnd,
		edit: mutant.Prepend("agent", "Task", "announceEnd", "return")},
	{name: "an end stops no running work", want: ranOnAfterEnd,
		edit: mutant.Prepend("identity", "Verifier", "CheckEnded", "return nil")},
	{name: "any replica takes a request", want: copyRan,
		edit: mutant.Prepend("identity", "check", "replica", "return nil")},
	{name: "a late request starts", want: startedAfterFail,
		edit: mutant.Prepend("agent", "server", "late", "return nil")},
	{name: "an unknown fate is called unreachable", want: unreachableRan,
		edit: mutant.Prepend("internal/caller", "delivery", "mayHaveStarted", "return false")},
	{name: "at most once tries a second replica", want: ranTwice, detail: "at back",
		edit: mutant.Prepend("internal/caller", "delivery", "offered", "$0.atMostOnce, $1.atMostOnce = false, false")},
}

func TestTheSimulationFailsWithoutEachDefence(t *testing.T) {
	edits := map[string]mutant.Edit{}
	for _, m := range mutations {
		edits[m.name] = m.edit
	}
	program := filepath.Join(t.TempDir(), "simulation.test")
	build := exec.CommandContext(t.Context(), "go", "test", "-c", "-vet=off", "-ldflags=-s -w", "-o", program,
		"-overlay", mutant.Overlay(t, edits), ".")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("build the mutants: %v\n%s", err, output)
	}
	for _, m := range mutations {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			want := regexp.MustCompile(regexp.QuoteMeta(string(m.want)) + ": .*" + regexp.QuoteMeta(m.detail) + ".*")
			if found := firstFinding(t, program, m.name, want); found != "" {
				t.Log(found)
				return
			}
			t.Errorf("no seed found that %s", m.want)
		})
	}
}

// firstFinding runs one seed after another until one fails in the wanted way. Most
// mutants fail the first, but a few need a message to be lost at just the right time.
func firstFinding(t *testing.T, program, name string, want *regexp.Regexp) string {
	for seed := 1; seed <= 20; seed++ {
		run := exec.CommandContext(t.Context(), program,
			"-test.run=^TestSimulation$", "-simulation.seeds=1", "-simulation.first="+strconv.Itoa(seed))
		run.Env = append(os.Environ(), mutant.Variable+"="+name)
		if output, err := run.CombinedOutput(); err != nil && want.Match(output) {
			return fmt.Sprintf("seed %d: %s", seed, want.Find(output))
		}
	}
	return ""
}
