// Package notice tells the mesh that a turn has ended, so that its tokens are
// refused before they expire. A gateway tells the agents and hubs that the turn
// could reach. An agent tells the gateway of its sub-tasks, and the gateway, which
// knows who may call whom, passes that on.
//
// A [Sender] batches notices, [Listen] hears them, and [Follow] gives them to a verifier.
package notice

import (
	"path"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	purpose identity.Purpose = "trustmesh.turns-ended"

	propFrom      = "noticeFrom"
	propSignature = "signature"

	// A notice waits this long for others to share its signature.
	batchDelay = 100 * time.Millisecond

	maxTurnBytes  = 64
	maxPerMessage = 256
	maxBodyBytes  = 64 << 10
	// Of one source about one agent. More than a gateway runs tasks, since they wait
	// while the broker is away.
	maxPending = 16_384
)

// Ended says that a turn is over. It may gain fields, since readers skip unknown ones.
type Ended struct {
	Turn string `json:"turn"`
	// Expires is the latest exp of the turn's links, in seconds since 1970.
	Expires int64 `json:"exp"`
	// Signer is the agent whose hops the turn had. It is empty for a gateway's own
	// turn, and in what an agent sends.
	Signer string `json:"iss,omitzero"`
	// Agent is who worked on the sub-task. It is only in what an agent sends.
	Agent string `json:"agent,omitzero"`
}

type batch struct {
	Ended []Ended `json:"ended"`
}

// topic is where every replica of a component hears notices. Each is a topic
// that any compiled ACL already opens to the senders, and that holds no name
// which a replica or a task can have.
func topic(ns trustcard.Namespace, to trustcard.Component) broker.Topic {
	var parent string
	switch to.Type() {
	case trustcard.Agent:
		parent = ns.Request(to, trustcard.Instance{}).String()
	case trustcard.Gateway:
		parent = path.Dir(ns.Status(to, anyTask).String())
	default:
		return ns.Sync(to)
	}
	t, _ := broker.ParseTopic(parent + "/_ended") // It is shorter than the component's reply topics.
	return t
}

var anyTask, _ = trustcard.ParseTaskID("task")
