package agent_test

import (
	"context"
	"fmt"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
)

func Example() {
	stage := callertest.NewStage("planner", "billing") // A broker and a gateway.
	defer stage.Close()

	handlers := map[string]agent.Handler{
		"planner": func(ctx context.Context, task *agent.Task) error {
			invoice, err := task.Delegate(ctx, "billing", a2a.Text("last invoice"))
			if err != nil {
				return err
			}
			return task.Reply(invoice.Text())
		},
		"billing": func(_ context.Context, task *agent.Task) error {
			return task.Reply(fmt.Sprintf("%s of %s, by way of %v", task.Text(), task.User().Name(), task.User().Chain()))
		},
	}
	ctx := context.Background()
	for id, handler := range handlers {
		conn := stage.Dial(stage, id) // In a program, nats.Dial.
		mesh, err := agent.Connect(ctx, conn, agent.Config{Namespace: "acme/test", ID: id})
		if err != nil {
			panic(err)
		}
		defer mesh.Close()
		if err := mesh.Start(ctx, handler); err != nil {
			panic(err)
		}
	}
	fmt.Println(stage.Ask("planner", "what do I owe?"))
	// Output: last invoice of alice, by way of [planner]
}
