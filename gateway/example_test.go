package gateway_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"

	"github.com/trustmesh/trustmesh/gateway"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

func Example() {
	must := func(err error) {
		if err != nil {
			panic(err)
		}
	}
	ctx, stage := context.Background(), callertest.NewStage("echo") // A broker.
	defer stage.Close()
	state, err := os.MkdirTemp("", "gateway")
	must(err)
	defer func() { must(os.RemoveAll(state)) }()

	self, err := trustcard.NewComponent(trustcard.Gateway, "web")
	must(err)
	member, err := identity.Join(ctx, stage.Dial(stage, "web"), identity.Config{Namespace: stage.Namespace, Component: self})
	must(err)
	defer member.Close()
	g, err := gateway.New(ctx, member, gateway.Config{
		Regime: iam.DenyAll(), Agents: []gateway.Agent{{ID: "echo"}}, Database: filepath.Join(state, "tasks.db"),
	})
	must(err)
	defer g.Close()

	answer := httptest.NewRecorder()
	g.ServeHTTP(answer, httptest.NewRequestWithContext(ctx, http.MethodPost, "/a2a/echo", nil))
	fmt.Print(answer.Code, " ", answer.Body)
	// Output: 401 {"error":"auth failure"}
}
