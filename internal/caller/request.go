package caller

import (
	"context"
	"fmt"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/fair"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// announces reports whether a replica has a feature. One that makes offers has all.
func (e *Exchange) announces(instance trustcard.Instance, feature trustcard.Feature) bool {
	if target := e.delivery.target; target != nil && target.replica == instance {
		return true
	}
	for _, card := range e.client.member.Registry().CardsOf(e.call.Agent) {
		if card.Instance == instance {
			return card.Has(feature) && instance != trustcard.Instance{}
		}
	}
	return false
}

// terms lets only a message or a renewal start work.
func (e *Exchange) terms(method a2a.Method, a attempt) identity.Terms {
	terms := identity.Terms{Turn: e.call.Turn, Replica: a.replica, StartBy: a.startBy}
	if method.Sends() {
		return terms
	}
	if e.announces(a.to, trustcard.FeatureReplica) {
		terms.Replica = a.to.String()
	}
	terms.Control = method != taskwire.MethodRenew
	switch {
	case !terms.Control, e.allScopes:
	case e.announces(a.to, trustcard.FeatureControl):
		terms.ControlScopes = []string{}
	case e.call.RequireScopes != nil:
		terms.ControlScopes = e.call.RequireScopes
	default:
		terms.ControlScopes = []string{identity.DelegateScope(e.call.Agent.ID())}
	}
	return terms
}

func (e *Exchange) sign(request a2a.Request, a attempt) (identity.Signed, error) {
	request.Version, request.ID, request.TaskID = a2a.V1, e.id, e.call.Task.String()
	if e.unsigned { // Agents that know only the base form speak 0.3.
		request.Version = a2a.V03
	}
	body, err := taskwire.MarshalRequest(request)
	if err != nil {
		return identity.Signed{}, fmt.Errorf("write the request: %w", err)
	}
	signed, err := e.call.Sign(identity.Outgoing{
		To: e.call.Agent, Instance: a.to, Task: e.call.Task, ReplyKey: e.key, Body: body, Terms: e.terms(request.Method, a),
	})
	if err != nil {
		return signed, err
	}
	e.sent[signed.ID] = true // Even a follow-up begins a stream, if the agent has dropped ours.
	if e.traceparent != "" {
		signed.Properties = append(signed.Properties, broker.Property{Name: observe.Traceparent, Value: e.traceparent})
	}
	if !e.unsigned {
		signed.Properties = append(signed.Properties, e.lanePass())
	}
	if request.Method == a2a.SendMessage && !e.unsigned {
		signed.Properties = append(signed.Properties, broker.Property{Name: taskwire.PropHoldInterim, Value: taskwire.Yes})
	}
	return signed, nil
}

func (e *Exchange) lanePass() broker.Property {
	return broker.Property{Name: fair.PropPass, Value: e.client.passes.For(e.call.Agent)}
}

// ping is a request without token or body.
func (e *Exchange) ping(to trustcard.Instance) (broker.Message, error) {
	m, err := e.client.member.Address(identity.Outgoing{To: e.call.Agent, Instance: to, Task: e.call.Task, ReplyKey: e.key})
	m.Properties = append(m.Properties, broker.Property{Name: taskwire.PropPing, Value: taskwire.Yes}, e.lanePass())
	return m, err
}

// follows is the metadata by which a later request names this delegation.
func (e *Exchange) follows() a2a.Metadata {
	if id := e.call.Request.Message.ID; id != "" {
		return taskwire.With(nil, taskwire.KeyFollows, id)
	}
	return e.call.Request.Metadata
}

// followUp keeps the reply key, so the answer comes in the same sequence. It only
// notes a fault, since whatever called it will call it again.
func (e *Exchange) followUp(ctx context.Context, method a2a.Method, instance trustcard.Instance) {
	e.liveness.asked = time.Now()
	signed, err := e.sign(a2a.Request{Method: method, Metadata: e.follows()}, attempt{to: instance})
	if err != nil {
		e.fault = err
		return
	}
	_ = e.publish(ctx, signed.Message)
}

func (e *Exchange) publish(ctx context.Context, m broker.Message) error {
	err := e.client.member.Conn().Publish(ctx, m)
	if err != nil {
		e.fault = err
	}
	return err
}
