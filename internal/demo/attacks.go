package demo

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/trustcard"
)

// verdict is what became of an attempt. With no refusedBy, it got through.
type verdict struct{ refusedBy, why string }

var attacks = []struct {
	name string
	try  func(*rogue, context.Context) (verdict, error)
}{
	{"publish its own key as a gateway's card", (*rogue).forgeCard},
	{"sign a user itself", (*rogue).signUser},
	{"move the token to another task", (*rogue).moveToken},
	{"alter the body of a signed request", (*rogue).alterBody},
	{"replay a request", (*rogue).replay},
	{"forge another agent's reply", (*rogue).forgeReply},
	{"use the token a second after its task has finished", (*rogue).useFinished},
	{"start work with the token of a cancel", (*rogue).useCancel},
}

func (r *rogue) gateway() trustcard.Component { return r.mesh.File.OfType(trustcard.Gateway)[0].Name }

func (r *rogue) forgeCard(ctx context.Context) (verdict, error) {
	now, instance := time.Now(), trustcard.NewInstance()
	card, err := trustcard.Card{
		Namespace: r.member.Namespace(), Component: r.gateway(), Instance: instance,
		Keys: r.keys.PublicKeys(now), IssuedAt: now, ExpiresAt: now.Add(time.Minute),
	}.Message(trustcard.Seconds)
	if err != nil {
		return verdict{}, err
	}
	verdicts := make(chan verdict, 2)
	defer r.conn.Watch(func(e broker.Event) {
		if e.Kind == broker.PublishDenied && e.Topic == card.Topic {
			verdicts <- verdict{"the broker", "the login rogue may not publish to " + e.Topic.String()}
		}
	})()
	unsubscribe, err := r.conn.Subscribe(ctx, broker.Subscription{Filter: card.Topic.Filter(), Handler: func(m broker.Message) {
		if bytes.Equal(m.Body, card.Body) {
			verdicts <- verdict{why: "the broker delivered the card"}
		}
	}})
	if err != nil {
		return verdict{}, err
	}
	defer unsubscribe()
	if err := r.conn.Publish(ctx, card); err != nil {
		return verdict{}, err
	}
	return next(ctx, verdicts)
}

func (r *rogue) signUser(ctx context.Context) (verdict, error) {
	m, err := r.delegation()
	if err != nil {
		return verdict{}, err
	}
	now := time.Now()
	token, err := jws.Sign(r.keys.Current(), "JWT", struct {
		Issuer   string   `json:"iss"`
		Subject  string   `json:"sub"`
		IssuedAt int64    `json:"iat"`
		Expires  int64    `json:"exp"`
		TaskID   string   `json:"task_id"`
		Scopes   []string `json:"scopes"`
	}{"rogue", "treasurer", now.Unix(), now.Add(time.Hour).Unix(), m.Properties.Get("taskId"), []string{"*"}})
	if err != nil {
		return verdict{}, err
	}
	m.Properties = m.Properties.With("userIdentityJWT", token).With("identityHops", "")
	return r.deliver(ctx, m)
}

func (r *rogue) moveToken(ctx context.Context) (verdict, error) {
	ns, self, other := r.member.Namespace(), r.member.Component(), trustcard.NewTaskID()
	m := r.captured
	m.Topic = ns.Request(r.victim, trustcard.Instance{})
	m.Body = bytes.ReplaceAll(m.Body, []byte(r.task.Task().String()), []byte(other.String()))
	m.Properties = m.Properties.With("taskId", other.String()).
		With("replyTo", ns.Response(self, other).String()).With("a2aStatusTopic", ns.Status(self, other).String())
	return r.deliver(ctx, m)
}

func (r *rogue) alterBody(ctx context.Context) (verdict, error) {
	m, err := r.delegation()
	if err != nil {
		return verdict{}, err
	}
	m.Body = bytes.Replace(m.Body, []byte("Pay 10 "), []byte("Pay 10000 "), 1)
	return r.deliver(ctx, m)
}

func (r *rogue) replay(ctx context.Context) (verdict, error) {
	m, err := r.delegation()
	if err != nil {
		return verdict{}, err
	}
	if first, err := r.deliver(ctx, m); err != nil || first.refusedBy != "" {
		return verdict{}, cmp.Or(err, errors.New("the honest request was refused too: "+first.why))
	}
	return r.deliver(ctx, m)
}

// forgeReply answers a task that payments is still working on. The ACL allows
// that publish, and the rogue is even told the task's id.
func (r *rogue) forgeReply(ctx context.Context) (verdict, error) {
	type answer struct {
		text string
		err  error
	}
	answers := make(chan answer, 1)
	go func() {
		text, err := r.send(ctx, "payments", askBalance)
		answers <- answer{text, err}
	}()
	held, err := next(ctx, r.payments.held)
	if err != nil {
		return verdict{}, err
	}
	task, taskErr := trustcard.ParseTaskID(held)
	forged, err := r.reply(held, 1, a2a.StateCompleted, "0")
	forged.Topic = r.member.Namespace().Response(r.gateway(), task)
	if err = cmp.Or(taskErr, err); err == nil {
		err = r.conn.Publish(ctx, forged)
	}
	if err != nil {
		return verdict{}, err
	}
	var log logged
	var got answer
	select {
	case log = <-r.watch.refusals:
		close(r.payments.release)
		got = <-answers
	case got = <-answers:
		close(r.payments.release)
	case <-ctx.Done():
		return verdict{}, ctx.Err()
	}
	if got.text != trueBalance {
		return verdict{why: "the user was told " + got.text}, got.err
	}
	return verdict{"gateway " + log.component, log.cause + "; the user got the real answer"}, nil
}
