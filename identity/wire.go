package identity

import (
	"crypto/sha256"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/jws"
)

// Message properties.
const (
	propToken       = "userIdentityJWT"
	propAuthToken   = "authToken"
	propHops        = "identityHops"
	propUserID      = "userId"
	propTaskID      = "taskId"
	propClientID    = "clientId"
	propReplyTo     = "replyTo"
	propStatusTopic = "a2aStatusTopic"
	propReplyKey    = "replyKey"
	propReplySeq    = "replySeq"
	propReplyMAC    = "replyMAC"
	propInstance    = "instance"
	propReceipt     = "receipt"
)

// Each use of a card key has its own typ, so none passes for another.
const (
	typToken   = "JWT"
	typHop     = "hop+jwt"
	typReceipt = "receipt+jwt"
)

// linkClaims are the claims of a user token or of a hop. Claims may be added,
// since readers skip unknown ones; one that a verifier must not skip needs a
// new typ. Pointers tell an absent or null claim from an empty one.
type linkClaims struct {
	Issuer    string   `json:"iss"`
	Subject   string   `json:"sub,omitzero"`
	IssuedAt  *date    `json:"iat"`
	Expires   *date    `json:"exp,omitzero"`
	NotBefore *date    `json:"nbf,omitzero"`
	ID        string   `json:"jti,omitzero"`
	TaskID    *string  `json:"task_id"`
	Previous  string   `json:"prev,omitzero"`
	Bind      *binding `json:"bind,omitzero"`
	Scopes    []string `json:"scopes,omitzero"` // on a hop, nil inherits and empty leaves none

	// These carry [Terms]. A verifier that skips them is no worse off than before
	// they were made, and a control link has no scope to spare for it.
	Turn    string `json:"turn,omitzero"`
	Control bool   `json:"control,omitzero"`
	Replica string `json:"replica,omitzero"`
	StartBy int64  `json:"start_by,omitzero"` // in milliseconds

	Name      string   `json:"name,omitzero"`
	Email     string   `json:"email,omitzero"`
	Roles     []string `json:"roles,omitempty"`
	Groups    []string `json:"groups,omitempty"`
	Workspace string   `json:"workspace,omitzero"`
	IdP       string   `json:"idp,omitzero"` //nolint:revive // Identity provider is spelled IdP.
	AuthTime  *date    `json:"auth_time,omitzero"`

	// EmailDoubted is never written, but another gateway may pass the claim along.
	EmailDoubted notTrue `json:"email_verified,omitzero"`
}

// notTrue is set by any JSON value but null, true and "true".
type notTrue bool

func (n *notTrue) UnmarshalJSON(value []byte) error {
	*n = notTrue(!slices.Contains([]string{`null`, `true`, `"true"`}, string(value)))
	return nil
}

type binding struct {
	To      string `json:"to"`
	Message string `json:"msg"`
}

func (c *linkClaims) checkToken() error {
	if c.Issuer == "" || c.Subject == "" || c.IssuedAt == nil || c.Expires == nil || c.TaskID == nil {
		return errors.New("it needs the claims iss, sub, iat, exp and task_id")
	}
	if c.Bind != nil {
		return c.checkBinding()
	}
	return nil
}

func (c *linkClaims) checkHop() error {
	if c.Issuer == "" || c.IssuedAt == nil || c.TaskID == nil || c.Previous == "" || c.Bind == nil {
		return errors.New("it needs the claims iss, iat, jti, task_id, prev and bind")
	}
	return c.checkBinding()
}

func (c *linkClaims) checkBinding() error {
	if c.Bind.To == "" || c.Bind.Message == "" || c.ID == "" {
		return errors.New("a bound link needs bind.to, bind.msg and jti")
	}
	return nil
}

// messageDigest is bind.msg.
func messageDigest(m broker.Message) string {
	h := sha256.New()
	h.Write([]byte(m.Properties.Get(propReplyTo) + "\n" + m.Properties.Get(propStatusTopic) + "\n" + m.Properties.Get(propReplyKey) + "\n"))
	h.Write(m.Body)
	return jws.Encode(h.Sum(nil))
}

// date is seconds since 1970, as any JSON number.
type date float64

func dateOf(t time.Time) *date { return new(date(t.Unix())) }

// time clamps, so that an absurd date stays absurd and cannot wrap around.
func (d date) time() time.Time {
	const limit = 1e13
	return time.UnixMilli(int64(math.Round(float64(max(-limit, min(limit, d))) * 1000)))
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }
