package service

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/recent"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Handler answers one call from a gateway.
type Handler func(ctx context.Context, method string, params json.RawMessage) (json.RawMessage, *Error)

type server struct {
	member  *identity.Member
	handler Handler
	group   *routines.Group
	slots   chan struct{}
	seen    *recent.Set
}

// Serve answers calls to the member until stop is called. Replicas share them.
func Serve(ctx context.Context, member *identity.Member, handler Handler) (stop func(), err error) {
	s := &server{member, handler, routines.NewGroup(ctx), make(chan struct{}, maxConcurrent), recent.New(maxRecent, member.Settings().ClockSkew)}
	self := member.Component()
	unsubscribe, err := member.Conn().Subscribe(ctx, broker.Subscription{
		Filter: member.Namespace().ServiceRequests(self), Group: self.ID(), Handler: s.hear,
	})
	if err != nil {
		s.group.Stop()
		return nil, fmt.Errorf("%s is not ready: %w", self, err)
	}
	return func() { unsubscribe(); s.group.Stop() }, nil
}

func (s *server) hear(m broker.Message) {
	var call request
	var replyTo broker.Topic
	s.member.Registry().Resolve(m.Size(), func() (err error) {
		replyTo, err = s.admit(m, &call)
		return err
	}, func(err error) {
		if err != nil {
			s.member.Logger().Warn("refused a service call", zap.Stringer("topic", m.Topic), zap.Error(err))
			return
		}
		select { // While every slot is taken, calls wait in the subscription.
		case s.slots <- struct{}{}:
			s.group.Go(func(ctx context.Context) {
				defer func() { <-s.slots }()
				s.answer(ctx, call, replyTo)
			})
		case <-s.group.Context().Done():
		}
	})
}

func (s *server) admit(m broker.Message, call *request) (broker.Topic, error) {
	if err := strictjson.Unmarshal(m.Body, call); err != nil {
		return broker.Topic{}, err
	}
	ns, self := s.member.Namespace(), s.member.Component()
	gateway, idErr := trustcard.NewComponent(trustcard.Gateway, call.From)
	instance, instanceErr := trustcard.ParseInstance(call.Instance)
	if err := cmp.Or(idErr, instanceErr); err != nil {
		return broker.Topic{}, err
	}
	if call.ID == "" || call.Instance == "" || call.To != self.ID() || m.Topic != ns.ServiceRequest(self, gateway) {
		return broker.Topic{}, errors.New("it needs an id and an instance, and a from and a to that agree with its topic")
	}
	until, err := checkSeal(s.member, purposeRequest, gateway, m)
	if err == nil {
		err = s.seen.Add(call.From+"/"+call.ID, until, s.member.Now())
	}
	return ns.ServiceResponse(gateway, self, instance), err
}

func (s *server) answer(ctx context.Context, call request, replyTo broker.Topic) {
	work, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	answer := response{Request: call.ID}
	answer.Result, answer.Error = s.handle(work, call)
	err := s.send(ctx, replyTo, answer)
	if err != nil && !errors.Is(err, broker.ErrDisconnected) { // Silence would look like a service that is away.
		err = s.send(ctx, replyTo, response{Request: call.ID, Error: &Error{Type: "internal", Message: "the answer cannot be sent: " + err.Error()}})
	}
	if err != nil && ctx.Err() == nil {
		s.member.Logger().Error("could not answer a service call", zap.Error(err))
	}
}

// handle keeps a panic to its call.
func (s *server) handle(ctx context.Context, call request) (result json.RawMessage, fault *Error) {
	defer func() {
		if cause := recover(); cause != nil {
			s.member.Logger().Error("a service handler panicked", zap.Any("panic", cause), zap.StackSkip("stack", 1))
			fault = &Error{Type: "internal", Message: s.member.Component().String() + " panicked; its log has the cause"}
		}
	}()
	return s.handler(ctx, call.Method, call.Params)
}

func (s *server) send(ctx context.Context, to broker.Topic, answer response) error {
	m, err := seal(s.member, purposeResponse, to, answer)
	if err != nil {
		return err
	}
	return s.member.Conn().Publish(ctx, m)
}
