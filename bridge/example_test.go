package bridge_test

import (
	"context"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/bridge"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
)

func Example() {
	tools, err := bridge.NewClient(bridge.Config{Hub: "hub"})
	if err != nil {
		panic(err)
	}
	defer func() { _ = tools.Close() }()

	handler := func(ctx context.Context, task *agent.Task) error {
		result, err := tools.CallTool(ctx, task, "warehouse", "stock", map[string]string{"item": task.Text()})
		if err != nil {
			return err
		}
		for _, content := range result.Content {
			if text, ok := content.(*mcp.TextContent); ok {
				return task.Reply(text.Text)
			}
		}
		return nil
	}
	fmt.Println(sendThrough(handler, "bolts")) // In a program, agent.Mesh.Serve.
	// Output: admin may see that there are 12 bolts
}

// sendThrough runs a mesh with a hub and a node, and has its admin send one task.
func sendThrough(handler agent.Handler, text string) string {
	backend := httptest.NewServer(new(world).backend())
	defer backend.Close()
	dir := brokertest.Must(os.MkdirTemp("", "bridge-example-"))
	defer func() { _ = os.RemoveAll(dir) }()
	writeFiles(dir, map[string]string{"policies.yaml": policyFile, "node.yaml": fmt.Sprintf(nodeFile, backend.URL), "trustmesh.yaml": `version: 1
namespace: acme/test
broker: {url: "embedded://127.0.0.1:0"}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"}
  - {type: iam, id: iam}
  - {type: hub, id: hub}
  - {type: node, id: tools, groups: [data-nodes], config_file: node.yaml}
  - {type: agent, id: analyst, external: true, calls: [hub]}
`})
	ctx, file := context.Background(), brokertest.Must(meshfile.Load(filepath.Join(dir, "trustmesh.yaml"), ""))
	key := brokertest.Must(launch.AdminKey(file))
	mesh := brokertest.Must(launch.Up(ctx, file, launch.Options{Handlers: map[string]agent.Handler{"analyst": handler}}))
	defer mesh.Stop()
	return brokertest.Must(a2ahttp.ForGateway(mesh.GatewayURLs()[0], "analyst", key).Task(ctx, a2ahttp.NewSend(a2a.SendMessage, text), nil)).Text()
}
