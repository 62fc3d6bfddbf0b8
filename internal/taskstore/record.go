package taskstore

import (
	"cmp"
	"fmt"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// Record is a stored task.
type Record struct {
	*a2a.Task
	Agent     string
	Workspace string
	Created   time.Time
	Turn      Turn
	// SignedReply is the agent's last answer, byte for byte as its receipt covers it.
	SignedReply []byte

	// Runner is the gateway replica that follows the task, until it settles.
	Runner   string
	Revision int64
}

// Turn is what it takes to carry on with a task's latest turn. It is stored as
// JSON: fields may be added, and any other change needs a migration.
type Turn struct {
	// User owns the task. It is what IAM attested last.
	User    identity.Claims `json:"user"`
	Started time.Time       `json:"started"`
	// Gateway signed the user into the turn, under the kid Key. With trust off
	// there is no Key.
	Gateway string `json:"gateway,omitzero"`
	Key     string `json:"key,omitzero"`
	// Instance is the agent's replica that holds the task, once one has answered.
	Instance string `json:"instance,omitzero"`
	// Cancel is set once someone has asked for that.
	Cancel bool `json:"cancel,omitzero"`

	// Grant is the turn's authority. It is zero in a turn that was stored without one.
	Grant Grant `json:"grant,omitzero"`

	Metadata    a2a.Metadata `json:"metadata,omitempty"`
	OutputModes []string     `json:"output_modes,omitempty"`
}

// Grant says for how long a turn acts for its user. Every token of the task is
// made from it and from [Turn.User].
type Grant struct {
	// Turn is the name by which tokens and notices know the turn.
	Turn string `json:"turn"`
	// Until is the latest that a token of the turn expires. A renewal moves it.
	Until   time.Time `json:"until"`
	Renewed time.Time `json:"renewed,omitzero"`
	// Deadline is when the turn must have ended.
	Deadline     time.Time `json:"deadline"`
	TokenSeconds int64     `json:"token_seconds"`
	// Credential is who began the turn, as IAM is asked again. It opens nothing by
	// itself, and is dropped when the turn ends.
	Credential *iam.Identity `json:"credential,omitzero"`
}

// TokenTTL is the lifetime of each token.
func (g Grant) TokenTTL() time.Duration { return time.Duration(g.TokenSeconds) * time.Second }

// Owner identifies a user: the digest of their identity provider and id.
type Owner string

// OwnerOf returns the owner that claims describe.
func OwnerOf(user identity.Claims) Owner {
	return Owner(jws.Digest(fmt.Appendf(nil, "%d:%s,%s", len(user.IdP), user.IdP, user.Subject)))
}

// Owner is whose task it is.
func (r Record) Owner() Owner { return OwnerOf(r.Turn.User) }

func contextKey(id string) string { return jws.Digest([]byte(id)) }

// blobs are a record's JSON columns.
type blobs struct{ turn, task, artifacts, signedReply []byte }

func (r Record) encode() (blobs, error) {
	head := *r.Task
	head.Artifacts = nil
	turn, turnErr := strictjson.Marshal(r.Turn)
	task, taskErr := head.Marshal(a2a.V1)
	artifacts, artifactsErr := (&a2a.Task{Artifacts: r.Artifacts}).Marshal(a2a.V1)
	return blobs{turn, task, artifacts, append([]byte{}, r.SignedReply...)}, cmp.Or(turnErr, taskErr, artifactsErr)
}

func (r *Record) decode(b blobs) (err error) {
	if r.Task, err = a2a.ParseTask(b.task); err != nil {
		return err
	}
	if r.SignedReply = b.signedReply; len(b.artifacts) > 0 {
		rest, err := a2a.ParseTask(b.artifacts)
		if err != nil {
			return err
		}
		r.Artifacts = rest.Artifacts
	}
	return strictjson.Unmarshal(b.turn, &r.Turn)
}
