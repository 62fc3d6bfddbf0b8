package identity

import (
	"slices"
	"time"

	"github.com/trustmesh/trustmesh/trustcard"
)

// Claims is what a gateway is asked to say about a user. Anyone can make one;
// only a [User] has been verified.
type Claims struct {
	Subject string `json:"sub"`
	// IdP is who vouched for the user. A user is the pair of IdP and Subject.
	IdP  string `json:"idp,omitzero"` //nolint:revive // Identity provider is spelled IdP.
	Name string `json:"name,omitzero"`
	// Email must be left out if the provider marked it unverified.
	Email     string   `json:"email,omitzero"`
	Roles     []string `json:"roles,omitempty"`
	Groups    []string `json:"groups,omitempty"`
	Scopes    []string `json:"scopes,omitempty"`
	Workspace string   `json:"workspace,omitzero"`
	// AuthTime is when the user's credential was issued.
	AuthTime time.Time `json:"auth_time,omitzero"`
}

// User is who a request acts for. Only a [Verifier] makes a verified one.
type User struct {
	claims   Claims
	issuer   string
	chain    []string
	verified bool
}

// Verified is false when trust is turned off. The user then has only an id,
// which is whatever the sender wrote.
func (u User) Verified() bool { return u.verified }

// ID is the user's id at their identity provider: the token's sub. It is unique
// only together with [User.IdP].
func (u User) ID() string { return u.claims.Subject }

// IdP names who vouched for the user.
func (u User) IdP() string { return u.claims.IdP } //nolint:revive // Identity provider is spelled IdP.

// Name is the user's display name, or their id if they have none.
func (u User) Name() string {
	if u.claims.Name == "" {
		return u.ID()
	}
	return u.claims.Name
}

// Email is the user's address, or "".
func (u User) Email() string { return u.claims.Email }

// Roles returns the user's roles.
func (u User) Roles() []string { return slices.Clone(u.claims.Roles) }

// Groups returns the user's groups.
func (u User) Groups() []string { return slices.Clone(u.claims.Groups) }

// Scopes returns what the user holds here, after every hop's narrowing.
func (u User) Scopes() []string { return slices.Clone(u.claims.Scopes) }

// HasScope reports whether the user holds a scope here. See [Covers].
func (u User) HasScope(scope string) bool { return Covers(u.claims.Scopes, scope) }

// Workspace is the user's workspace, or "".
func (u User) Workspace() string { return u.claims.Workspace }

// AuthTime is when the user's credential was issued, or the zero time.
func (u User) AuthTime() time.Time { return u.claims.AuthTime }

// Issuer is the id of the gateway that signed the user's token.
func (u User) Issuer() string { return u.issuer }

// Chain returns the ids of the agents that delegated, in order. A base-form
// token has no hops, so its chain is empty wherever it has been.
func (u User) Chain() []string { return slices.Clone(u.chain) }

// Request is a message that has passed every check.
type Request struct {
	user    User
	task    trustcard.TaskID
	caller  trustcard.Component
	replies ReplyPath
	expires time.Time
	control bool
	links   []*link // the token, then the hops; none when trust is off
}

// User is who the request acts for.
func (r *Request) User() User { return r.user }

// Task is the task that the request belongs to.
func (r *Request) Task() trustcard.TaskID { return r.task }

// Caller is who signed the last link. For a base-form token, or with trust off,
// it is only who the reply topic names.
func (r *Request) Caller() trustcard.Component { return r.caller }

// Bound reports whether the request's last link is bound to this message.
func (r *Request) Bound() bool { return len(r.links) > 0 && r.links[0].Claims.Bind != nil }

// Replies is where the answers go.
func (r *Request) Replies() ReplyPath { return r.replies }

// Expires is when verifiers stop accepting the request's chain, skew included. It
// is the zero time when trust is off.
func (r *Request) Expires() time.Time { return r.expires }

// Link is the user's token or a hop.
type Link struct {
	// Signer is the id of the gateway or agent, and Key its key's thumbprint.
	Signer, Key string
	// Task is the task that the link starts, and ID its jti.
	Task, ID string
	// Turn is its [Terms.Turn].
	Turn     string
	IssuedAt time.Time
	// Expires is the token's exp, without skew. A hop has the zero time: see [Request.Terms].
	Expires time.Time
	// Narrows is set on a hop that lists scopes.
	Narrows bool
}

// Links returns the token and then the hops, for whoever issues a credential
// that must end when one of them is revoked. With trust off there are none.
func (r *Request) Links() []Link {
	links := make([]Link, len(r.links))
	for i := range r.links {
		c := &r.links[i].Claims
		links[i] = Link{Signer: c.Issuer, Key: r.links[i].key.Thumbprint(), Task: *c.TaskID, ID: c.ID, Turn: c.Turn, IssuedAt: c.IssuedAt.time()}
		if i == 0 {
			links[i].Expires = c.Expires.time()
		} else {
			links[i].Narrows = c.Scopes != nil
		}
	}
	return links
}

// NewSubTask returns the id under which to delegate: a new one, except that a
// base-form token is good only under its own.
func (r *Request) NewSubTask() trustcard.TaskID {
	if len(r.links) > 0 && !r.Bound() {
		return r.task
	}
	return trustcard.NewTaskID()
}
