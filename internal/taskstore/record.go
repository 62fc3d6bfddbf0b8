package taskstore

import (
	"cmp"
	"fmt"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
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
	// User owns the task.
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

	Metadata    a2a.Metadata `json:"metadata,omitempty"`
	OutputModes []string     `json:"output_modes,omitempty"`
}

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
