package demo

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/bridge"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const (
	useService = "Use mcp://"
	deniedMark = "Refused: "
)

const policyFile = `version: v1alpha1
roles:
  admin:
    allowed_targets: ["group:demo-nodes"]
    allowed_services: ["mcp://directory"]
`

const nodeFile = `version: v1alpha1
services:
  - {type: mcp, name: directory, target_url: "http://%[1]s"}
  - {type: mcp, name: payroll, target_url: "http://%[1]s"}
`

// toolServer is the MCP server behind both of the node's services. It counts
// its runs, so the demo can see for itself whether a refused call reached it.
type toolServer struct {
	address string
	runs    atomic.Int64
	close   func()
}

func startToolServer(ctx context.Context) (*toolServer, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	s, tools := &toolServer{address: listener.Addr().String()}, mcp.NewServer(&mcp.Implementation{Name: "demo"}, nil)
	mcp.AddTool(tools, &mcp.Tool{Name: "caller", Description: "Answers with the caller that the node verified."}, s.caller)
	server := &http.Server{
		Handler:           mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return tools }, &mcp.StreamableHTTPOptions{Stateless: true}),
		ReadHeaderTimeout: stepTimeout,
	}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) }) // If it stops early, the call fails and says so.
	s.close = func() { _ = server.Close(); serving.Wait() }
	return s, nil
}

func (s *toolServer) caller(_ context.Context, r *mcp.CallToolRequest, _ struct{}) (*mcp.CallToolResult, any, error) {
	s.runs.Add(1)
	text, err := strictjson.Marshal(r.Params.Meta["trustmesh/caller"])
	return &mcp.CallToolResult{Content: []mcp.Content{&mcp.TextContent{Text: string(text)}}}, nil, err
}

// subAgent is whoami, which can also be asked to use a service.
func subAgent(tools *bridge.Client) agent.Handler {
	return func(ctx context.Context, task *agent.Task) error {
		name, asked := strings.CutPrefix(task.Text(), useService)
		if !asked {
			return builtin.WhoAmI(ctx, task)
		}
		result, err := tools.CallTool(ctx, task, name, "caller", nil)
		if errors.Is(err, policy.ErrDenied) {
			return task.Reply(deniedMark + err.Error())
		} else if err != nil {
			return err
		}
		for _, content := range result.Content {
			if text, ok := content.(*mcp.TextContent); ok {
				return task.Reply(text.Text)
			}
		}
		return errors.New("the tool answered with no text")
	}
}

func (d *demo) showTools(ctx context.Context, user string) error {
	d.say("Agent whoami trades the task at the hub for a Biscuit, and calls MCP tools on a libp2p node:\n")
	answer, err := d.send(ctx, "planner", useService+"directory")
	if err != nil {
		return fmt.Errorf("the call of mcp://directory: %w", err)
	}
	var seen struct {
		User   string   `json:"user"`
		Actors []string `json:"actors"`
	}
	if strictjson.Unmarshal([]byte(answer), &seen) != nil || seen.User != user {
		return fmt.Errorf("the tool should have reported the user %s, but the answer is: %s", user, answer)
	}
	d.say("  mcp://directory  ran for user %s, by way of %s", seen.User, strings.Join(seen.Actors, " → "))

	runs := d.tools.runs.Load()
	if answer, err = d.send(ctx, "planner", useService+"payroll"); err != nil {
		return fmt.Errorf("the call of mcp://payroll came to no verdict: %w", err)
	}
	why, denied := strings.CutPrefix(answer, deniedMark)
	if !denied || d.tools.runs.Load() != runs {
		d.say("  mcp://payroll    GOT THROUGH: %s\n", answer)
		return errors.New("a tool outside the policy was not refused")
	}
	why, _, _ = strings.Cut(strings.TrimPrefix(why, "open mcp://payroll: "), " (said ")
	d.say("  mcp://payroll    is outside the policy, and refused: %s\n", why)
	return nil
}
