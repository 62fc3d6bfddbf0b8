package service

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Client calls one service.
type Client struct {
	member      *identity.Member
	service     trustcard.Component
	unsubscribe func()

	mu      sync.Mutex
	waiting map[string]chan<- response
}

// NewClient listens for the service's answers. The service need not be running.
func NewClient(ctx context.Context, member *identity.Member, service trustcard.Component) (c *Client, err error) {
	c = &Client{member: member, service: service, waiting: map[string]chan<- response{}}
	own := member.Namespace().ServiceResponse(member.Component(), service, member.Instance())
	if c.unsubscribe, err = member.Conn().Subscribe(ctx, broker.Subscription{Filter: own.Filter(), Handler: c.hear}); err != nil {
		return nil, fmt.Errorf("listen for answers from %s: %w", service, err)
	}
	return c, nil
}

// Close stops listening.
func (c *Client) Close() { c.unsubscribe() }

// Call returns the service's result, or its [*Error], within a bounded time. A
// repeatable call is sent again until it is answered; any other is sent once.
func (c *Client) Call(ctx context.Context, method string, params json.RawMessage, repeatable bool) (json.RawMessage, error) {
	return c.call(ctx, method, func() (json.RawMessage, error) { return params, nil }, repeatable)
}

// CallAfresh is a repeatable call whose parameters are good only once, and so
// are made for each sending.
func (c *Client) CallAfresh(ctx context.Context, method string, params func() (json.RawMessage, error)) (json.RawMessage, error) {
	return c.call(ctx, method, params, true)
}

func (c *Client) call(ctx context.Context, method string, newParams func() (json.RawMessage, error), repeatable bool) (json.RawMessage, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	answers := make(chan response, 1)
	var ids []string
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, id := range ids {
			delete(c.waiting, id)
		}
	}()
	for sent, pause := false, repeatAfter; ; pause *= 2 {
		if !sent || repeatable {
			params, err := newParams()
			if err != nil {
				return nil, err
			}
			ids = append(ids, rand.Text())
			err = c.send(ctx, ids[len(ids)-1], method, params, answers)
			if sent = err == nil; !sent && !errors.Is(err, broker.ErrDisconnected) {
				return nil, fmt.Errorf("call %s: %w", c.service, err)
			}
		}
		select {
		case answer := <-answers:
			if answer.Error != nil {
				return nil, answer.Error
			}
			return answer.Result, nil
		case <-ctx.Done():
			return nil, fmt.Errorf("%s did not answer: check that it and the broker are running (%w)", c.service, ctx.Err())
		case <-time.After(pause):
		}
	}
}

func (c *Client) send(ctx context.Context, id, method string, params json.RawMessage, answers chan<- response) error {
	self := c.member.Component()
	call := request{ID: id, From: self.ID(), Instance: c.member.Instance().String(), To: c.service.ID(), Method: method, Params: params}
	if self.Type() != trustcard.Gateway {
		call.FromType = self.Type()
	}
	m, err := seal(c.member, purposeRequest, c.member.Namespace().ServiceRequest(c.service, self), call)
	if err != nil {
		return err
	}
	m.Properties = m.Properties.With(observe.Traceparent, observe.TraceparentOf(ctx))
	c.mu.Lock()
	c.waiting[id] = answers
	c.mu.Unlock()
	return c.member.Conn().Publish(ctx, m)
}

func (c *Client) hear(m broker.Message) {
	var answer response
	c.member.Registry().Resolve(m.Size(), func() error {
		if _, _, err := checkSeal(c.member, purposeResponse, c.service, m); err != nil {
			return err
		}
		return strictjson.Unmarshal(m.Body, &answer)
	}, func(err error) {
		if err != nil {
			c.member.Logger().Warn("dropped a service's answer", zap.Stringer("service", c.service), zap.Error(err))
			return
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		select {
		case c.waiting[answer.Request] <- answer:
		default: // It is late, or a repeat has been answered too.
		}
	})
}
