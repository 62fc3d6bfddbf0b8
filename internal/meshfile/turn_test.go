package meshfile_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/meshfile"
)

func TestTurnSettingsHaveDefaults(t *testing.T) {
	f := loadGood(t, fileHead+oneAgent)
	echo := f.Components[0]
	if trust := f.Trust(echo); echo.Agent.Delivery != meshfile.AtLeastOnce || trust.TurnLimit(0) != time.Hour || trust.TurnLimit(2*time.Hour) != 2*time.Hour {
		t.Errorf("delivery is %s, and the trust settings are %+v", echo.Agent.Delivery, trust)
	}
}

func TestTurnSettingsReachEachComponent(t *testing.T) {
	const week = 7 * 24 * time.Hour
	f := loadGood(t, fileHead+`agent: {max_turn_seconds: 90, delivery: at_most_once}
components:
  - {type: gateway, id: web}
  - {type: iam, id: iam}
  - {type: agent, id: slow, builtin: echo, agent: {max_turn_seconds: 604800}}
  - {type: agent, id: eager, builtin: echo, agent: {delivery: at_least_once}}
  - {type: agent, id: long, builtin: echo, agent: {max_turn_seconds: 7200}}
`)
	for i, want := range []struct {
		turn     time.Duration
		delivery string
	}{
		{90 * time.Second, meshfile.AtMostOnce},
		{week, meshfile.AtMostOnce}, // The IAM service takes the longest turn in the mesh.
		{week, meshfile.AtMostOnce},
		{90 * time.Second, meshfile.AtLeastOnce},
		{2 * time.Hour, meshfile.AtMostOnce},
	} {
		c := f.Components[i]
		if turn := f.Trust(c).TurnLimit(time.Hour); turn != want.turn || c.Agent.Delivery != want.delivery {
			t.Errorf("%s has %s and %s, want %s and %s", c.ID, turn, c.Agent.Delivery, want.turn, want.delivery)
		}
	}
	if kept := f.Trust(f.Components[1]).Retention(); kept < week {
		t.Errorf("revocations are kept for %s, and a turn may run for %s", kept, week)
	}
}

func TestABadTurnSettingNamesItsLineAndFix(t *testing.T) {
	const whole = "max_turn_seconds must be a whole number"
	const choices = "delivery must be at_least_once or at_most_once"
	for setting, want := range map[string]string{
		"max_turn_seconds: 0":           "max_turn_seconds must be at least 1: remove it to get the default",
		"max_turn_seconds: -5":          whole,
		"max_turn_seconds: 1h":          whole,
		"max_turn_seconds: 1.5":         whole,
		"max_turn_seconds: 99999999999": whole,
		"delivery: exactly_once":        choices,
		"delivery: AT_MOST_ONCE":        choices,
		`delivery: ""`:                  choices,
	} {
		for _, line := range []string{"agent: {" + setting + "}", "  - {type: agent, id: a, builtin: echo, agent: {" + setting + "}}"} {
			_, err := loadText(t, fileHead+oneAgent+line)
			if _, message, placed := strings.Cut(fmt.Sprint(err), "mesh.yaml:5: "); !placed || !strings.Contains(message, want) {
				t.Errorf("%q gives %v, want line 5 and %q", line, err, want)
			}
		}
	}
}
