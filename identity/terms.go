package identity

import (
	"slices"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/trustcard"
)

// AnyReplica is the [Terms.Replica] that leaves the choice of a replica to the broker.
// An agent that announces [trustcard.FeatureReplica] does not start such a
// request: it answers with its name, and the caller signs the request for that.
const AnyReplica = "*"

// Terms limit what a token or a hop is good for. The zero value adds no limit.
type Terms struct {
	// Turn names the turn that the link belongs to. Its signer can announce the
	// end of that turn, after which the link is refused.
	Turn string
	// Expires is when the link does. For a token the default is
	// [Settings.TokenTTL] from now. A hop never outlasts the links before it.
	Expires time.Time

	// Control makes the link good only to get, follow or cancel a task.
	Control bool
	// ControlScopes are the scopes that the recipient of a control link demands.
	// The link keeps no others. Nil keeps them all.
	ControlScopes []string

	// Replica is the instance that alone may take the request, or [AnyReplica].
	Replica string
	// StartBy, if set, is the time on that replica's own clock after which it must
	// not start the request.
	StartBy time.Duration
}

// Terms are those of the request's last link. Control and Expires are those of
// the whole chain, and Expires is without skew.
func (r *Request) Terms() Terms {
	if len(r.links) == 0 {
		return Terms{}
	}
	last := &r.links[len(r.links)-1].Claims
	return Terms{
		Turn: last.Turn, Expires: earliestExpiry(r.links), Control: r.control,
		Replica: last.Replica, StartBy: time.Duration(last.StartBy) * time.Millisecond,
	}
}

func earliestExpiry(links []*link) time.Time {
	earliest := *links[0].Claims.Expires
	for _, hop := range links[1:] {
		if hop.Claims.Expires != nil {
			earliest = min(earliest, *hop.Claims.Expires)
		}
	}
	return earliest.time()
}

// controlScopes returns what a control link keeps of the scopes that are held.
func (t Terms) controlScopes(held []string) []string {
	if t.ControlScopes == nil {
		return held
	}
	return slices.DeleteFunc(slices.Clone(t.ControlScopes), func(scope string) bool { return !Covers(held, scope) })
}

// controlHopScopes keeps no more than the hop's own narrowing does, and leaves out
// what a renewal has taken away since: a cancel must always be signed.
func (t Terms) controlHopScopes(held, narrowed []string) []string {
	if narrowed != nil {
		held = Terms{ControlScopes: narrowed}.controlScopes(held)
	} else if t.ControlScopes == nil {
		return nil
	}
	return t.controlScopes(held)
}

// method is "" unless the request is an A2A call to an agent. A hub reads a body
// in its own way, so nothing that it is sent may count as a cancel.
func (c *check) method() a2a.Method {
	if c.rpc != nil {
		return *c.rpc
	}
	c.rpc = new(a2a.Method)
	if c.cfg.Component.Type() != trustcard.Agent {
		return ""
	}
	if rpc, fault := a2a.ParseRequest(c.m.Body); fault == nil {
		*c.rpc = rpc.Method
	}
	return *c.rpc
}

// unlessCancel waives a refusal for a cancel, since work must always be
// stoppable. What passes in this way carries no authority any further.
func (c *check) unlessCancel(refusal *Refusal) *Refusal {
	if refusal == nil || c.method() != a2a.CancelTask {
		return refusal
	}
	c.waived = true
	return nil
}

func (c *check) control() bool {
	return slices.ContainsFunc(c.links, func(l *link) bool { return l.Claims.Control })
}

func (c *check) controlUse() *Refusal {
	if !c.control() {
		return nil
	}
	switch c.method() {
	case a2a.GetTask, a2a.SubscribeToTask, a2a.CancelTask:
		return nil
	}
	return refuse(ControlOnly, "the chain has a control token, which can only get, follow or cancel a task")
}

func (c *check) replica() *Refusal {
	named := c.last().Replica
	if named == "" || named == AnyReplica || named == c.instance.String() {
		return nil
	}
	return refuse(WrongReplica, "the last link is for the replica %.70q, and this is another", named)
}
