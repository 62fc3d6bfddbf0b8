package node

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

type discoverInput struct {
	Type string `json:"type" jsonschema:"mcp or inference"`
	Name string `json:"name,omitempty" jsonschema:"only services of this name"`
}

type discoverOutput struct {
	Providers []provider `json:"providers"`
}

type remoteInput struct {
	Service string `json:"service" jsonschema:"an MCP service, as warehouse or mcp://warehouse"`
	Peer    string `json:"peer_id,omitempty" jsonschema:"the node to ask; without it, any that offers the service"`
}

type callInput struct {
	remoteInput
	Tool      string         `json:"tool" jsonschema:"the tool's name"`
	Arguments map[string]any `json:"arguments,omitempty" jsonschema:"the tool's arguments"`
}

type toolsOutput struct {
	Tools []*mcp.Tool `json:"tools"`
}

// newLocalTools returns the server behind /mcp: the catalog's tools, and those that reach other nodes.
func (n *Node) newLocalTools() *mcp.Server {
	server := n.newCatalog()
	mcp.AddTool(server, &mcp.Tool{Name: "discover_remote_services", Description: "Find the services of a type that other nodes offer."},
		func(ctx context.Context, _ *mcp.CallToolRequest, in discoverInput) (*mcp.CallToolResult, discoverOutput, error) {
			found, err := n.discover(ctx, policy.Service(in))
			return nil, discoverOutput{found}, err
		})
	mcp.AddTool(server, &mcp.Tool{Name: "list_remote_tools", Description: "List the tools of another node's MCP service, with their input schemas."}, n.listRemoteTools)
	mcp.AddTool(server, &mcp.Tool{Name: "call_remote_tool", Description: "Call a tool of another node's MCP service."}, n.callRemoteTool)
	return server
}

func (n *Node) session(ctx context.Context, in remoteInput) (*mcp.ClientSession, error) {
	if !strings.Contains(in.Service, "://") {
		in.Service = policy.TypeMCP + "://" + in.Service
	}
	service, err := policy.ParseService(in.Service)
	if err != nil {
		return nil, err
	}
	return n.peer.Session(ctx, n.peer.OwnCall(service, in.Peer))
}

// listRemoteTools has no output type, since the SDK cannot describe a tool's schema in one.
func (n *Node) listRemoteTools(ctx context.Context, _ *mcp.CallToolRequest, in remoteInput) (*mcp.CallToolResult, any, error) {
	session, err := n.session(ctx, in)
	if err != nil {
		return nil, nil, err
	}
	defer func() { _ = session.Close() }()
	out := toolsOutput{Tools: []*mcp.Tool{}}
	for tool, err := range session.Tools(ctx, nil) {
		if err != nil {
			return nil, nil, err
		}
		if out.Tools = append(out.Tools, tool); len(out.Tools) > maxListings {
			return nil, nil, fmt.Errorf("the service lists more than %d tools: page through them by its proxy URL", maxListings)
		}
	}
	return nil, out, nil
}

func (n *Node) callRemoteTool(ctx context.Context, r *mcp.CallToolRequest, in callInput) (*mcp.CallToolResult, any, error) {
	var exact struct { // in.Arguments has rounded large numbers.
		Arguments json.RawMessage `json:"arguments"`
	}
	if err := strictjson.Unmarshal(r.Params.Arguments, &exact); err != nil {
		return nil, nil, err
	}
	session, err := n.session(ctx, in.remoteInput)
	if err != nil {
		return nil, nil, err
	}
	defer func() { _ = session.Close() }()
	call := &mcp.CallToolParams{Name: in.Tool}
	if !strictjson.IsNull(exact.Arguments) {
		call.Arguments = exact.Arguments
	}
	result, err := session.CallTool(ctx, call)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %v", in.Service, err) //nolint:errorlint // The remote's protocol error is a result here.
	}
	return &mcp.CallToolResult{Content: result.Content, StructuredContent: result.StructuredContent, IsError: result.IsError}, nil, nil
}
