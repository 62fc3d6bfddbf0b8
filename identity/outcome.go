package identity

import (
	"encoding/json"

	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/trustcard"
)

// request is the outcome of a check that passed.
func (c *check) request() *Request {
	r := &Request{task: c.task, caller: c.caller, replies: c.replies, links: c.links, signedWith: c.signedWith}
	r.replies.task = c.task.String()
	if len(c.links) == 0 {
		r.user.claims.Subject = c.m.Properties.Get(propUserID)
		return r
	}
	token := c.first()
	r.replies.request = c.last().ID
	r.expires = token.Expires.time().Add(c.cfg.Settings.ClockSkew)
	r.user = User{verified: true, issuer: token.Issuer, claims: token.user()}
	r.user.claims.Scopes = c.scopes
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
	if verified := c.EmailVerified; verified == nil || verified == true || verified == "true" {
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

// bodyIDs are the places where a JSON-RPC body can name a task.
type bodyIDs struct {
	ID     json.RawMessage `json:"id"`
	Params struct {
		ID      json.RawMessage `json:"id"`
		Message struct {
			TaskID json.RawMessage `json:"taskId"`
		} `json:"message"`
	} `json:"params"`
}

// body names no task if it cannot be read. That is safe: the agent's reader is
// as strict, and it takes the task from the Request and never from the body.
func (c *check) body() *bodyIDs {
	if c.ids == nil {
		c.ids = &bodyIDs{}
		_ = strictjson.Unmarshal(c.m.Body, c.ids)
	}
	return c.ids
}

func (c *check) claimedTask() string {
	if id := c.m.Properties.Get(propTaskID); id != "" {
		return id
	}
	return scalarText(c.body().ID)
}

func (b *bodyIDs) agreeWith(task string) bool {
	for _, raw := range []json.RawMessage{b.Params.ID, b.Params.Message.TaskID} {
		if named := scalarText(raw); named != "" && named != task {
			return false
		}
	}
	return true
}

// scalarText is a JSON string's value, "" for null, and the JSON of anything else.
func scalarText(raw json.RawMessage) (text string) {
	if len(raw) > 0 && strictjson.Unmarshal(raw, &text) != nil {
		return string(raw)
	}
	return text
}
