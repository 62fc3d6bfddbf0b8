package taskrun

import (
	"cmp"
	"context"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/task/notice"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Policy is what a runner asks of its gateway.
type Policy interface {
	// Terms are those of an agent's tasks, as things stand now.
	Terms(agentID string) Terms
	// Renew asks IAM what a task's user holds now. An error that is a [*Denial] is
	// final, and any other means that nobody could tell.
	Renew(ctx context.Context, record taskstore.Record) (identity.Claims, error)
	// RequireScopes is what an agent demands. Nil means agent:<id>:delegate.
	RequireScopes(agentID string) []string
	// Reach returns the agents and hubs that an agent can pass a user on to.
	Reach(agentID string) []trustcard.Component
	// CallsNobody reports whether that is none, at no cost.
	CallsNobody(agentID string) bool
	// MayCall reports whether one agent lists another in its calls.
	MayCall(from, to string) bool
}

// Terms say how long a task's tokens and turns last.
type Terms struct{ TokenTTL, MaxTurn time.Duration }

// Denial is IAM's refusal to renew a grant. The task ends with it.
type Denial struct{ Reason, Text string }

func (d *Denial) Error() string { return d.Text }

// newGrant gives a turn that begins now its authority.
func newGrant(terms Terms, credential *iam.Identity, now time.Time) taskstore.Grant {
	g := taskstore.Grant{Turn: taskwire.NewTurn(), Deadline: now.Add(terms.MaxTurn), Credential: credential}
	return extended(g, terms.TokenTTL, now)
}

// extended rounds up, so that a token signed within the next second has its whole lifetime.
func extended(g taskstore.Grant, ttl time.Duration, now time.Time) taskstore.Grant {
	g.TokenSeconds = int64(ttl / time.Second)
	g.Until = earlier(now.Add(ttl+time.Second), g.Deadline.Add(deadlineMargin)).Truncate(time.Second)
	return g
}

// grantOf also gives a turn that was stored without a grant the one that it had:
// the lifetime of its first token, and no renewal.
func (r *Runner) grantOf(turn taskstore.Turn) taskstore.Grant {
	if turn.Grant.Turn != "" {
		return turn.Grant
	}
	ttl := r.member.Settings().TokenTTL
	return newGrant(Terms{TokenTTL: ttl, MaxTurn: r.member.Settings().TurnLimit(ttl)}, nil, turn.Started)
}

// renewalDue is half a lifetime after IAM was last asked. That holds for a grant
// that lasts as long as its turn may, too, since the user can lose the right. It
// is not ok if the turn is over by then, or the grant cannot be renewed.
func renewalDue(g taskstore.Grant, started time.Time) (due time.Time, ok bool) {
	due = g.Until.Add(-time.Second - g.TokenTTL()/2)
	if g.Until.After(g.Deadline) {
		due = cmp.Or(g.Renewed, started).Add(g.TokenTTL() / 2)
	}
	return due, g.Credential != nil && due.Before(g.Deadline)
}

// sign makes every token that a task has, from its grant.
//
// A control token is brief, and may be made after the grant has lapsed. One that
// has to keep the user's scopes is worth as much as any other to a verifier that
// knows no control tokens, so it does not outlast the grant.
func (r *Runner) sign(user identity.Claims, g taskstore.Grant, out identity.Outgoing) (identity.Signed, error) {
	now := r.now()
	out.Terms.Expires = earlier(g.Until, now.Add(g.TokenTTL()))
	switch brief := now.Add(min(controlTTL, r.member.Settings().TokenTTL)); {
	case out.Terms.Control && out.Terms.ControlScopes != nil:
		out.Terms.Expires = brief
	case out.Terms.Control:
		out.Terms.Expires = earlier(brief, g.Until)
	}
	return r.member.SignUser(user, out)
}

// announceEnd has a turn's tokens refused wherever they can go.
func (r *Runner) announceEnd(agentID string, g taskstore.Grant) {
	if !r.cfg.Policy.CallsNobody(agentID) {
		r.notices.Send(agentID, notice.Ended{Turn: g.Turn, Expires: g.Until.Unix()}, nil)
	}
}

// relay passes on what an agent says of its sub-tasks' ends. It can end no turn
// but its own, since the notice names it as their signer.
func (r *Runner) relay(from trustcard.Component, all []notice.Ended) {
	for _, ended := range all {
		if r.cfg.Policy.MayCall(from.ID(), ended.Agent) && !r.cfg.Policy.CallsNobody(ended.Agent) {
			r.notices.Send(ended.Agent, notice.Ended{Turn: ended.Turn, Expires: ended.Expires, Signer: from.ID()}, nil)
		}
	}
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
