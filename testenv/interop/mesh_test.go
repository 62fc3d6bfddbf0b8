// Package interop_test has the official A2A client libraries, unchanged, use
// agents through the gateway.
package interop_test

import (
	"context"
	"errors"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const meshFile = `version: 1
namespace: test/interop
broker: {url: "embedded://127.0.0.1:0"}
agent: {drain_seconds: 1}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0", default_agent: echo}
  - {type: iam, id: iam}
  - {type: agent, id: echo, builtin: echo}
  - {type: agent, id: clerk, external: true, description: Does as it is told.}
`

func startMesh(t *testing.T) *testenv.Mesh {
	t.Helper()
	return testenv.Start(t, testenv.Config{MeshFile: meshFile, Agents: []testenv.Agent{{ID: "clerk", Handler: newClerk()}}})
}

// newClerk returns a handler that does what the text says. A task that is told
// to hold goes on when another is told to release.
func newClerk() agent.Handler {
	released := make(chan struct{})
	release := sync.OnceFunc(func() { close(released) })
	return func(ctx context.Context, task *agent.Task) error {
		switch task.Text() {
		case "count":
			return errors.Join(task.Progress(a2a.Text("counting")), task.Stream("one "), task.Stream("two "), task.Reply("three"))
		case "order":
			return task.AskForInput("Which size?")
		case "fail":
			return errors.New("out of paper")
		case "release":
			release()
			return nil
		case "hold":
			if err := task.Stream("held, "); err != nil {
				return err
			}
			select {
			case <-released:
				return task.Reply("then released")
			case <-ctx.Done():
				return ctx.Err()
			}
		case "wait":
			<-ctx.Done()
			return ctx.Err()
		}
		return task.Reply("one " + task.Text())
	}
}
