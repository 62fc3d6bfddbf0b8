package policy

import (
	"slices"
	"time"
)

type purpose int

const (
	toConnect purpose = iota
	toCall
	toProvide
)

type question struct {
	token, peer string
	service     Service
	purpose     purpose
}

// Decision is an acceptance. Only a [Verifier] makes one, and it never changes.
type Decision struct {
	question    question
	token       *token
	view        *view
	rule        string
	from, until time.Time
}

// Identity returns who the token is for, with every role that the hub gave.
func (d *Decision) Identity() Identity {
	id := d.token.identity
	id.Groups, id.Roles, id.DependsOn = slices.Clone(id.Groups), slices.Clone(id.Roles), slices.Clone(id.DependsOn)
	return id
}

// Peer returns the id of the peer that holds the token.
func (d *Decision) Peer() string { return d.token.peer }

// Task returns the id of the mesh task that the token was made for, or "".
func (d *Decision) Task() string { return d.token.task }

// Actors returns the ids of the agents in the task's chain.
func (d *Decision) Actors() []string { return slices.Clone(d.token.actors) }

// Rule returns what admitted the token.
func (d *Decision) Rule() string { return d.rule }

// Expires returns when the token does.
func (d *Decision) Expires() time.Time { return d.token.expires }

// Until returns the first moment at which time alone could change the decision,
// never later than [Decision.Expires]. Call [Verifier.Recheck] then.
func (d *Decision) Until() time.Time { return d.until }

// stands also notices a clock that has stepped back.
func (d *Decision) stands(v *view, now time.Time) bool {
	return d != nil && d.view == v && !now.Before(d.from) && now.Before(d.until)
}
