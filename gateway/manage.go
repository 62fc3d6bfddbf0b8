package gateway

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/registry"
)

// manage has the regime carry out an operation. It sees that through, and
// writes down how it went, even if the client leaves.
func (g *Gateway) manage(ctx context.Context, in *invocation) error {
	m := in.management
	if m.body.set("operation", string(in.key)); m.selfOnly {
		m.body["self"] = json.RawMessage("true")
	}
	body, err := strictjson.Marshal(m.body)
	if err != nil {
		return err
	}
	heard := routines.NewSignal()
	if in.op.effect == revokes {
		defer g.member.Registry().OnRevoked(func([]registry.Revocation) { heard.Raise() })()
	}
	answer, err := g.regime.Manage(context.WithoutCancel(ctx), in.who, string(in.key), body)
	if err = g.masked(err); in.op.effect != reads {
		g.regime.Flush()
		g.recordOutcome(ctx, in, err)
	}
	if err != nil {
		return err
	}
	if in.op.effect == revokes {
		// So that the client's next request meets the new list. One that adds no entry is not announced.
		select {
		case <-heard:
		case <-time.After(revocationPatience):
		}
	}
	if strictjson.IsNull(answer) {
		answer = json.RawMessage("{}")
	}
	return in.reply(result{document: answer})
}

func (g *Gateway) recordOutcome(ctx context.Context, in *invocation, err error) {
	event := g.event(ctx, in, audit.Management, audit.Done)
	if event.Detail = in.management.detail; in.op.effect == revokes {
		event.Kind = audit.Revocation
	}
	if p, failed := errors.AsType[*problem](err); failed {
		event.Outcome, event.Detail = audit.Failed, cmp.Or(p.Type, p.Message) // A message may quote the request.
	}
	_ = g.trail.Record(event) // The trail logs its own faults, and the deed is done.
}

type whoamiAnswer struct {
	User attestedUser `json:"user"`
}

type attestedUser struct {
	ID        string   `json:"id"`
	IdP       string   `json:"idp"` //nolint:revive // Identity provider is spelled IdP.
	Name      string   `json:"name"`
	Email     string   `json:"email"`
	Workspace string   `json:"workspace"`
	Roles     []string `json:"roles"`
}

// whoami answers for a regime that keeps no record of the user.
func (g *Gateway) whoami(ctx context.Context, in *invocation) error {
	err := g.manage(ctx, in)
	if p, ok := errors.AsType[*problem](err); !ok || p.status != http.StatusNotImplemented && p.status != http.StatusNotFound && p.status != http.StatusForbidden {
		return err
	}
	c := in.who.Claims
	return replyWith(in, whoamiAnswer{attestedUser{c.Subject, c.IdP, c.Name, c.Email, cmp.Or(c.Workspace, in.who.Workspace), c.Roles}})
}
