// Package observe is how the mesh's code tells of its work without linking a
// metrics client or a trace exporter. Whoever starts a component puts an
// [Observer] in the context with [With]; the code below finds it with [From].
package observe

import (
	"context"
	"time"

	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Check is a kind of thing that a component verifies.
type Check string

// The kinds of check.
const (
	Request     Check = "request"      // a user token and its hops
	Credential  Check = "credential"   // what a client shows a gateway
	ServiceCall Check = "service_call" // a signed call to an IAM service or a hub
	Biscuit     Check = "biscuit"      // what a peer shows a node
)

// The results of a check, beside the reasons that package advice knows.
const (
	OK = "ok"
	// Unavailable says that nothing was decided.
	Unavailable = "unavailable"
)

// Membership is a component's place in a mesh.
type Membership struct {
	Instance trustcard.Instance
	Registry *registry.Registry
	// RevocationsMaxAge is the age at which the list goes stale.
	RevocationsMaxAge time.Duration
	Now               func() time.Time
}

// Meter counts one component's work. It takes any text, and keeps its own
// labels bounded. Verified takes no lock.
type Meter interface {
	// Joined is called once the component's card has come back.
	Joined(Membership)
	// Serving says that the component has begun to take work, or is stopping.
	Serving(bool)
	Verified(check Check, result string, took time.Duration)
	// FellBehind counts a message that was dropped for lack of room to wait.
	FellBehind()
	TaskBegan()
	// TaskEnded follows each TaskBegan, at the end of that turn.
	TaskEnded(state a2a.State, reason string, took time.Duration)
}

// Observer watches one component.
type Observer struct {
	Meter
	Tracer trace.Tracer
}

type observerKey struct{}

// With returns a context under which a component reports to o.
func With(ctx context.Context, o Observer) context.Context {
	return context.WithValue(ctx, observerKey{}, o)
}

// From never returns a nil field. A tracer that records nothing still hands a
// trace on, so one component without tracing does not cut it in two.
func From(ctx context.Context) Observer {
	o, _ := ctx.Value(observerKey{}).(Observer)
	if o.Meter == nil {
		o.Meter = unmetered{}
	}
	if o.Tracer == nil {
		o.Tracer = noop.Tracer{}
	}
	return o
}

type unmetered struct{}

func (unmetered) Joined(Membership)                          {}
func (unmetered) Serving(bool)                               {}
func (unmetered) Verified(Check, string, time.Duration)      {}
func (unmetered) FellBehind()                                {}
func (unmetered) TaskBegan()                                 {}
func (unmetered) TaskEnded(a2a.State, string, time.Duration) {}
