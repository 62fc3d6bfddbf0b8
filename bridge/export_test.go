package bridge

import (
	"context"

	"github.com/trustmesh/trustmesh/agent"
)

// ExchangeWith has the client get its Biscuits from a function, in place of the mesh's hub.
func (c *Client) ExchangeWith(exchange func(context.Context) (agent.Pass, error)) {
	c.exchange = func(_ *agent.Task, ctx context.Context, _, _ string) (agent.Pass, error) { return exchange(ctx) }
}
