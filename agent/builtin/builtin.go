// Package builtin holds the agents that a mesh file can name without any code:
// [Echo], [WhoAmI] and [Relay]. They are ordinary handlers.
package builtin

import (
	"context"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// Echo answers with the parts that it was sent.
func Echo(_ context.Context, task *agent.Task) error {
	return task.ReplyParts(task.Message().Parts...)
}

// Identity is the JSON in the answer of [WhoAmI].
type Identity struct {
	Subject string   `json:"sub"`
	Name    string   `json:"name"`
	Email   string   `json:"email"`
	Roles   []string `json:"roles"`
	Scopes  []string `json:"scopes"`
	Issuer  string   `json:"issuer"`
	TaskID  string   `json:"task_id"`
	Chain   []string `json:"chain"`
	// Unverified is written only when trust is turned off.
	Unverified bool `json:"unverified,omitzero"`
}

// WhoAmI answers with one text part: the user that it verified, as an [Identity].
func WhoAmI(_ context.Context, task *agent.Task) error {
	user := task.User()
	text, err := strictjson.Marshal(Identity{
		Subject: user.ID(), Name: user.Name(), Email: user.Email(), Roles: user.Roles(), Scopes: user.Scopes(),
		Issuer: user.Issuer(), TaskID: task.ID(), Chain: user.Chain(), Unverified: !user.Verified(),
	})
	if err != nil {
		return err
	}
	return task.Reply(string(text))
}

// Relay returns a handler that delegates each message to another agent, and
// passes on what that agent streams, asks and answers.
func Relay(agentID string) agent.Handler {
	return func(ctx context.Context, task *agent.Task) error {
		message := a2a.Message{Parts: task.Message().Parts, Metadata: task.Message().Metadata}
		if waiting := task.WaitingSubTasks(); len(waiting) > 0 {
			message.TaskID = waiting[0].ID
		}
		result, err := task.Call(ctx, agent.Call{Agent: agentID, Message: message, OnEvent: task.Forward})
		if err != nil {
			return err
		}
		return task.EndTurn(result.Status)
	}
}
