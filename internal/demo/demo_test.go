package demo

import (
	"regexp"
	"strings"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func play(t *testing.T, old, replacement string) (string, error) {
	t.Helper()
	t.Parallel()
	var out strings.Builder
	err := run(t.Context(), Options{Out: &out}, strings.Replace(meshFile, old, replacement, 1), strings.Replace(policyFile, old, replacement, 1))
	t.Log(out.String())
	return out.String(), err
}

func wantInOrder(t *testing.T, out string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		found := regexp.MustCompile(pattern).FindStringIndex(out)
		if found == nil {
			t.Fatalf("no %q follows", pattern)
		}
		out = out[found[1]:]
	}
}

func TestEachForgeryIsRefusedForItsOwnReason(t *testing.T) {
	out, err := play(t, "", "")
	if err != nil {
		t.Fatal(err)
	}
	wantInOrder(t, out, `user +admin`, `by gateway web`, `chain +planner → whoami`,
		`mcp://directory +ran for user admin, by way of planner → whoami`, `mcp://payroll .*refused: denied: .*mcp://payroll`,
		`gateway's card\s+refused by the broker: .*trust/gateway/web`,
		`sign a user itself\s+refused by agent payments: not_a_gateway`,
		`another task\s+refused by agent payments: task_mismatch`,
		`alter the body.*\s+refused by agent payments: message_mismatch`,
		`replay a request\s+refused by agent payments: replayed`,
		`reply\s+refused by gateway web: its replyMAC`,
		`has finished\s+refused by agent payments: task_ended`,
		`of a cancel\s+refused by agent payments: control_only`)
}

func TestAPolicyThatGrantsEveryToolFailsTheDemo(t *testing.T) {
	out, err := play(t, "mcp://directory", "mcp://*")
	if err == nil || !strings.Contains(err.Error(), "a tool outside the policy was not refused") {
		t.Errorf("the error is %v", err)
	}
	wantInOrder(t, out, `mcp://payroll +GOT THROUGH`)
}

func TestTheBaseFormLetsAlteredAndRepeatedRequestsThrough(t *testing.T) {
	out, err := play(t, "id: web,", "id: web, binding: false,")
	if err == nil || !strings.Contains(err.Error(), "2 of 8 forgeries were not refused") {
		t.Errorf("the error is %v", err)
	}
	wantInOrder(t, out, `not_a_gateway`, `task_mismatch`, `alter the body.*\s+GOT THROUGH`, `replay a request\s+GOT THROUGH`)
}

func TestAnAgentThatChecksNothingLetsRequestsThrough(t *testing.T) {
	out, err := play(t, "id: payments,", "id: payments, unsigned_replies: true, trust_manager: {enabled: false},")
	if err == nil || !strings.Contains(err.Error(), "7 of 8 forgeries were not refused") {
		t.Errorf("the error is %v", err)
	}
	wantInOrder(t, out, `refused by the broker`, `sign a user itself\s+GOT THROUGH`, `another task\s+GOT THROUGH`, `reply\s+GOT THROUGH: the user was told 0`)
}
