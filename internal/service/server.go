package service

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.opentelemetry.io/otel/trace"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/fair"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/recent"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Handler answers one call from a gateway.
type Handler func(ctx context.Context, method string, params json.RawMessage) (json.RawMessage, *Error)

// Call is a call whose signature holds.
type Call struct {
	From trustcard.Component
	// Key is the thumbprint of the key that signed, or "" with trust off.
	Key    string
	Method string
	Params json.RawMessage

	id          string
	replyTo     broker.Topic
	traceparent string
}

type server struct {
	member  *identity.Member
	callers []trustcard.Type
	handler func(context.Context, Call) (json.RawMessage, *Error)
	group   *routines.Group
	slots   chan struct{}
	seen    *recent.Set
}

// Serve answers gateways' calls to the member until stop is called. Replicas share them.
func Serve(ctx context.Context, member *identity.Member, handler Handler) (stop func(), err error) {
	return ServeTo(ctx, member, []trustcard.Type{trustcard.Gateway}, func(ctx context.Context, call Call) (json.RawMessage, *Error) {
		return handler(ctx, call.Method, call.Params)
	})
}

// ServeTo is [Serve] for callers of the given types.
func ServeTo(ctx context.Context, member *identity.Member, callers []trustcard.Type, handler func(context.Context, Call) (json.RawMessage, *Error)) (stop func(), err error) {
	s := &server{member, callers, handler, routines.NewGroup(ctx), make(chan struct{}, maxConcurrent), recent.New(maxRecent, member.Settings().ClockSkew)}
	self, put := member.Component(), fair.Serve(s.group, member.Logger(), 1, s.hear)
	unsubscribe, err := member.Conn().Subscribe(ctx, broker.Subscription{
		Filter: member.Namespace().ServiceRequests(self), Group: self.ID(),
		Handler: func(m broker.Message) { put(m.Topic.String(), m) }, // The ACL gives each caller one topic.
	})
	if err != nil {
		s.group.Stop()
		return nil, fmt.Errorf("%s is not ready: %w", self, err)
	}
	return func() { unsubscribe(); s.group.Stop() }, nil
}

func (s *server) hear(m broker.Message) {
	var call Call
	var took time.Duration
	meter := observe.From(s.group.Context()).Meter
	s.member.Registry().Resolve(m.Size(), func() (err error) {
		began := time.Now()
		call, err = s.admit(m)
		took = time.Since(began)
		return err
	}, func(err error) {
		if err != nil {
			meter.Verified(observe.ServiceCall, "refused", took)
			s.member.Logger().Warn("refused a service call", zap.Stringer("topic", m.Topic), zap.Error(err))
			return
		}
		meter.Verified(observe.ServiceCall, observe.OK, took)
		select { // While every slot is taken, calls wait in their lanes.
		case s.slots <- struct{}{}:
			s.group.Go(func(ctx context.Context) {
				defer func() { <-s.slots }()
				s.answer(ctx, call)
			})
		case <-s.group.Context().Done():
		}
	})
}

func (s *server) admit(m broker.Message) (Call, error) {
	var call request
	if err := strictjson.Unmarshal(m.Body, &call); err != nil {
		return Call{}, err
	}
	ns, self := s.member.Namespace(), s.member.Component()
	from, idErr := trustcard.NewComponent(cmp.Or(call.FromType, trustcard.Gateway), call.From)
	instance, instanceErr := trustcard.ParseInstance(call.Instance)
	if err := cmp.Or(idErr, instanceErr); err != nil {
		return Call{}, err
	}
	if !slices.Contains(s.callers, from.Type()) {
		return Call{}, fmt.Errorf("%s takes no calls from a component of type %s", self, from.Type())
	}
	if call.ID == "" || call.Instance == "" || call.To != self.ID() || m.Topic != ns.ServiceRequest(self, from) {
		return Call{}, errors.New("it needs an id and an instance, and a from and a to that agree with its topic")
	}
	until, key, err := checkSeal(s.member, purposeRequest, from, m)
	if err == nil {
		err = s.seen.Add(call.From+"/"+call.ID, until, s.member.Now())
	}
	return Call{from, key, call.Method, call.Params, call.ID, ns.ServiceResponse(from, self, instance), m.Properties.Get(observe.Traceparent)}, err
}

func (s *server) answer(ctx context.Context, call Call) {
	work, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	answer := response{Request: call.id}
	work, span := s.beginSpan(work, call)
	if answer.Result, answer.Error = s.handle(work, call); answer.Error != nil {
		observe.Fail(span, answer.Error.Type)
	}
	span.End()
	err := s.send(ctx, call.replyTo, answer)
	if err != nil && !errors.Is(err, broker.ErrDisconnected) { // Silence would look like a service that is away.
		err = s.send(ctx, call.replyTo, response{Request: call.id, Error: &Error{Type: "internal", Message: "the answer cannot be sent: " + err.Error()}})
	}
	if err != nil && ctx.Err() == nil {
		s.member.Logger().Error("could not answer a service call", zap.Error(err))
	}
}

// beginSpan adds to a caller's trace, and never begins one.
func (s *server) beginSpan(ctx context.Context, call Call) (context.Context, trace.Span) {
	if ctx = observe.Continue(ctx, call.traceparent); !trace.SpanContextFromContext(ctx).IsValid() {
		return ctx, trace.SpanFromContext(ctx)
	}
	name := "serve " + s.member.Component().ID()
	if method, err := trustcard.NewComponent(trustcard.Agent, call.Method); err == nil { // Our methods are such words.
		name = method.ID() + " " + s.member.Component().ID()
	}
	return observe.From(ctx).Tracer.Start(ctx, name, trace.WithSpanKind(trace.SpanKindServer))
}

// handle keeps a panic to its call.
func (s *server) handle(ctx context.Context, call Call) (result json.RawMessage, fault *Error) {
	defer func() {
		if cause := recover(); cause != nil {
			s.member.Logger().Error("a service handler panicked", zap.Any("panic", cause), zap.StackSkip("stack", 1))
			fault = &Error{Type: "internal", Message: s.member.Component().String() + " panicked; its log has the cause"}
		}
	}()
	return s.handler(ctx, call)
}

func (s *server) send(ctx context.Context, to broker.Topic, answer response) error {
	m, err := seal(s.member, purposeResponse, to, answer)
	if err != nil {
		return err
	}
	return s.member.Conn().Publish(ctx, m)
}
