package identity

import (
	"github.com/trustmesh/trustmesh/trustcard"
)

// request is the outcome of a check that passed.
func (c *check) request() *Request {
	r := &Request{task: c.task, caller: c.caller, replies: c.replies, links: c.links}
	r.replies.task = c.task.String()
	if len(c.links) == 0 {
		r.user.claims.Subject = c.m.Properties.Get(propUserID)
		return r
	}
	token := c.first()
	r.replies.request = c.last().ID
	r.control = c.waived || c.control()
	r.expires = earliestExpiry(c.links).Add(c.cfg.Settings.ClockSkew)
	r.user = User{verified: true, issuer: token.Issuer, claims: token.user()}
	r.user.claims.Scopes = c.scopes
	if c.waived {
		r.user.claims.Roles, r.user.claims.Groups, r.user.claims.Scopes = nil, nil, nil
	}
	for _, hop := range c.links[1:] {
		r.user.chain = append(r.user.chain, hop.Claims.Issuer)
	}
	if c.bound() || r.caller == (trustcard.Component{}) {
		r.caller = c.signer(len(c.links) - 1)
	}
	return r
}

func (c *linkClaims) user() Claims {
	user := Claims{
		Subject: c.Subject, IdP: c.IdP, Name: c.Name, Roles: c.Roles, Groups: c.Groups, Scopes: c.Scopes, Workspace: c.Workspace,
	}
	if !c.EmailDoubted {
		user.Email = c.Email
	}
	if c.AuthTime != nil {
		user.AuthTime = c.AuthTime.time()
	}
	return user
}

// addressed is the outcome of a check that failed. Nothing in the message is
// trusted, so the answer goes only where any reply may go.
func (c *check) addressed(r *Refusal) *Refusal {
	if task, err := trustcard.ParseTaskID(c.claimedTask()); err == nil {
		r.TaskID = task.String()
	}
	r.Replies, _, _ = readReplyPath(c.cfg.Namespace, c.m.Properties) // It keeps only the valid parts.
	r.Replies.task = r.TaskID
	return r
}
