// Package bridge lets an agent's handler use services on libp2p nodes, as the
// user of its task.
//
// Make one [Client] for the agent, and list its hub in the agent's calls. Then
// [Client.CallTool] calls an MCP tool, and [Client.HTTP] reaches an inference
// endpoint. The client trades the task for a Biscuit at the hub, finds a node
// that offers the service, and checks that node's token before it sends anything.
//
// The hub and the node themselves are in packages hub and node, and the rules
// in package policy.
package bridge

import (
	"cmp"
	"context"
	"fmt"
	"sync"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Config says which hub to use.
type Config struct {
	// Hub is the id of a hub in the agent's calls. The default is "hub".
	Hub    string
	Logger *zap.Logger // default discards
}

// Client is an agent's libp2p peer. It listens nowhere and keeps nothing on
// disk. It is safe for concurrent use, by any number of tasks.
//
// A call that the hub or a node forbids gives an error that wraps
// [policy.ErrDenied]. While a task has calls open, the client renews its Biscuit
// and shows the new one to their nodes. Every call ends when its task's turn does.
type Client struct {
	hub      string
	peer     *p2p.Peer
	group    *routines.Group
	exchange func(task *agent.Task, ctx context.Context, hubID, peerID string) (agent.Pass, error)

	mu     sync.Mutex
	passes map[*agent.Task]*heldPass
}

// NewClient returns a client. It asks nobody anything until the first call.
func NewClient(config Config) (*Client, error) {
	hub, err := trustcard.NewComponent(trustcard.Hub, cmp.Or(config.Hub, "hub"))
	if err != nil {
		return nil, err
	}
	peer, err := p2p.Start(p2p.Config{Logger: config.Logger})
	if err != nil {
		return nil, err
	}
	return &Client{
		hub: hub.ID(), peer: peer, group: routines.NewGroup(context.Background()),
		exchange: (*agent.Task).Exchange, passes: map[*agent.Task]*heldPass{},
	}, nil
}

// Close ends every call.
func (c *Client) Close() error {
	c.group.Stop()
	return c.peer.Close()
}

// PeerID is the id that nodes see. Each client has a new one.
func (c *Client) PeerID() string { return c.peer.ID() }

// CallTool calls a tool of the service mcp://name as the task's user. arguments
// is anything that marshals to a JSON object, or nil. A tool that ran and failed
// is no error: see the result's IsError.
func (c *Client) CallTool(ctx context.Context, task *agent.Task, name, tool string, arguments any) (*mcp.CallToolResult, error) {
	ctx, release := within(ctx, task)
	defer release()
	session, err := c.session(ctx, task, name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = session.Close() }() // The result is in hand.
	result, err := session.CallTool(ctx, &mcp.CallToolParams{Name: tool, Arguments: arguments})
	if err != nil {
		return nil, fmt.Errorf("call %.80q of mcp://%s: %w", tool, name, err)
	}
	return result, nil
}

// Session opens the service mcp://name, to list its tools or to make several
// calls. It ends when it is closed, with ctx or the turn, or when its Biscuit
// is revoked or cannot be renewed.
func (c *Client) Session(ctx context.Context, task *agent.Task, name string) (*mcp.ClientSession, error) {
	ctx, release := within(ctx, task)
	session, err := c.session(ctx, task, name)
	if err != nil {
		release()
		return nil, err
	}
	go func() {
		defer release()
		_ = session.Wait() // Its calls report why it ended.
	}()
	return session, nil
}

func (c *Client) session(ctx context.Context, task *agent.Task, name string) (*mcp.ClientSession, error) {
	call, err := c.call(ctx, task, policy.Service{Type: policy.TypeMCP, Name: name})
	if err != nil {
		return nil, err
	}
	session, err := c.peer.Session(ctx, call)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", call.Service, err)
	}
	return session, nil
}

// within returns a context that also ends with the task's turn, and is in its trace.
func within(ctx context.Context, task *agent.Task) (_ context.Context, release func()) {
	ctx, cancel := context.WithCancelCause(observe.With(observe.Under(ctx, task.Context()), observe.From(task.Context())))
	stop := context.AfterFunc(task.Context(), func() { cancel(context.Cause(task.Context())) })
	return ctx, func() { stop(); cancel(nil) }
}
