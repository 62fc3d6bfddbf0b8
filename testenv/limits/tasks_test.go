package limits_test

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/limittest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestTasksAtOnce(t *testing.T) {
	t.Parallel()
	const few = 3
	m := start(t, layout{settings: fmt.Sprintf("gateway: {max_running_tasks: %d}", 2*few), components: `
  - {type: agent, id: narrow, external: true}
  - {type: agent, id: wide, external: true}`})
	narrow, wide := m.hold("narrow", few), m.hold("wide", 0)
	limittest.Run(t, m.allocated,
		limit{What: "Turns running at one replica of an agent", Set: few, Default: "agent/limits.go defaultMaxConcurrent", Try: func(t *testing.T, n int) error {
			return narrow.atOnce(t, n, func() error { return succeeded(m.ask("narrow", "hello")) })
		}},
		limit{What: "Tasks that one replica of a gateway follows", Set: 2 * few, Default: "internal/taskrun/limits.go defaultMaxRunning", Try: func(t *testing.T, n int) error {
			return wide.atOnce(t, n, func() error { return completed(m.post("/a2a/wide", sending(hello))) })
		}},
	)
}

// These go to the agent directly. A gateway would store the whole history at each turn.
func TestTheTurnsOfATask(t *testing.T) {
	m := start(t, layout{components: peerComponents + "\n  - {type: agent, id: asker, external: true}"})
	own := m.join("own")
	m.serve("asker", 0, func(_ context.Context, task *agent.Task) error { return task.AskForInput("?") })
	converse := func(t *testing.T, turns int, text func(turn int) string) (refusal error) {
		task := trustcard.NewTaskID()
		replies := brokertest.Listen(t, own.Conn(), m.file.Namespace.Response(own.Component(), task).Filter())
		for turn := range turns {
			body := sending(fmt.Sprintf(`"messageId":"%d","parts":[{"text":"%s"}]`, turn, text(turn)))
			out := identity.Outgoing{To: callertest.Agent("asker"), Task: task, Body: []byte(body)}
			check(t, own.Conn().Publish(t.Context(), must(own.SignUser(callertest.User("ada"), out)).Message))
			refusal = cmp.Or(refusal, holds("INPUT_REQUIRED")(string(brokertest.Next(t, replies).Body), nil))
		}
		return refusal
	}
	const piece = 4 << 20
	limittest.Run(t, limittest.Allocated,
		limit{What: "Messages to one task", Heavy: true, Default: "agent/limits.go maxTurns", Uses: 200, Wastes: 1000, Try: func(t *testing.T, n int) error {
			return converse(t, n, func(int) string { return "more" })
		}},
		limit{What: "A task's history", Heavy: true, Default: "agent/limits.go maxHistoryBytes", Slack: 64 << 10, Uses: 1000, Wastes: 8000, Try: func(t *testing.T, n int) error {
			return converse(t, (n+piece-1)/piece+1, func(turn int) string { return letters(max(1, min(piece, n-turn*piece))) })
		}},
	)
}

// whole reads a tree as a caller would get it.
func whole(entries []taskwire.Delegation) error {
	sent := must(json.Marshal(entries))
	tree := taskwire.TreeOf(a2a.Metadata{taskwire.KeyDelegations: sent})
	switch kept := string(must(json.Marshal(tree.Delegations))); {
	case tree.Cut || strings.Contains(kept, `"cut":true`):
		return errCut
	case kept != string(sent):
		return errors.New("entries are missing, and nothing says so")
	}
	return nil
}

func TestTreesOfDelegations(t *testing.T) {
	limittest.Run(t, limittest.Allocated,
		limit{What: "Entries in a tree of delegations", Try: func(_ *testing.T, n int) error { return whole(make([]taskwire.Delegation, n)) }},
		limit{What: "Levels of a tree of delegations", Try: func(_ *testing.T, n int) error {
			var tree []taskwire.Delegation
			for range n {
				tree = []taskwire.Delegation{{Delegations: tree}}
			}
			return whole(tree)
		}},
		limit{What: "A tree of delegations", Slack: 128, Try: func(_ *testing.T, n int) error { return whole([]taskwire.Delegation{{Receipt: letters(n)}}) }},
	)
}
