package builtin_test

import (
	"context"
	"fmt"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
)

func ExampleRelay() {
	stage := callertest.NewStage("front", "echo") // A broker and a gateway.
	defer stage.Close()

	ctx := context.Background()
	for id, handler := range map[string]agent.Handler{"front": builtin.Relay("echo"), "echo": builtin.Echo} {
		mesh, err := agent.Connect(ctx, stage.Dial(stage, id), agent.Config{Namespace: "acme/test", ID: id})
		if err != nil {
			panic(err)
		}
		defer mesh.Close()
		if err := mesh.Start(ctx, handler); err != nil {
			panic(err)
		}
	}
	fmt.Println(stage.Ask("front", "hello"))
	// Output: hello
}
