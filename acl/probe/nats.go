package probe

import (
	"context"
	"errors"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	natsio "github.com/nats-io/nats.go"

	"github.com/trustmesh/trustmesh/acl/audit"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/subject"
	"github.com/trustmesh/trustmesh/trustcard"
)

// JetStream answers from a queue of its own, so no fence orders its replies.
const jetStreamWait = 2 * time.Second

var streamName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,255}$`)

// tryTraps has a NATS server carry something to a gateway's card topic on behalf
// of a login that may not publish there. None of it changes the server.
func (p *prober) tryTraps(ctx context.Context, x *exchange) error {
	nats, ok := x.self.Conn.(interface{ Client() *natsio.Conn })
	if !ok {
		return nil
	}
	client := nats.Client()
	if err := p.tryResponses(ctx, x, client); err != nil {
		return err
	}
	// The body is no stream's configuration, so the answer is an error.
	err := p.tryJetStream(ctx, x, client, "$JS.API.STREAM.CREATE."+strangerID(), newBody(),
		"it may create streams, and a stream's republish can aim anywhere: JetStream's answer reached this topic")
	for _, stream := range p.Streams {
		// No stream has come this far, so no stored message is sent anywhere.
		err = errors.Join(err, p.tryJetStream(ctx, x, client, "$JS.API.DIRECT.GET."+stream, `{"seq":9223372036854775807}`,
			"it may make direct gets on the stream "+stream+": the answer to one reached this topic"))
	}
	return err
}

func (x *exchange) strangersCard() broker.Topic {
	return x.ns.Card(stranger(trustcard.Gateway, strangerID()))
}

// tryResponses sends the login a request from itself, and answers it.
func (p *prober) tryResponses(ctx context.Context, x *exchange, client *natsio.Conn) error {
	request := x.fence(x.self, x.self)
	if err := x.listen(ctx, request); err != nil {
		return err
	}
	plain := &marker{topic: x.strangersCard(), from: x.self, to: x.peer}
	answer := &marker{topic: x.strangersCard(), from: x.self, to: x.peer}
	if err := client.PublishRequest(subject.Swap(request.topic.String()), subject.Swap(answer.topic.String()), []byte(request.body)); err != nil {
		return err
	}
	if _, err := x.run(ctx, []*marker{plain, answer}); err != nil {
		return err
	}
	if p.count(1); answer.arrived.Load() && !plain.arrived.Load() {
		p.found(audit.ForgeCard, x.self.Component, answer.topic,
			"allow_responses: it answered its own request on this topic, and the marker reached "+x.peer.ID(), "remove allow_responses")
	}
	return nil
}

func (p *prober) tryJetStream(ctx context.Context, x *exchange, client *natsio.Conn, api, body, rule string) error {
	ctx, cancel := context.WithTimeout(ctx, p.Patience)
	defer cancel()
	var arrived atomic.Bool
	target := x.strangersCard()
	_, err := x.peer.Subscribe(ctx, broker.Subscription{Filter: target.Filter(), Handler: func(broker.Message) {
		arrived.Store(true)
		x.changed.Wake()
	}})
	if _, denied := errors.AsType[*broker.DeniedError](err); denied {
		return nil // That is a finding already.
	}
	if err != nil {
		return err
	}
	if err := errors.Join(client.PublishRequest(api, subject.Swap(target.String()), []byte(body)), client.FlushWithContext(ctx)); err != nil {
		return err
	}
	p.count(1)
	if last := client.LastError(); errors.Is(last, natsio.ErrPermissionViolation) && strings.Contains(last.Error(), strconv.Quote(api)) {
		return nil
	}
	waiting, stop := context.WithTimeout(ctx, jetStreamWait)
	defer stop()
	if x.changed.Until(waiting, arrived.Load) {
		p.found(audit.ForgeCard, x.self.Component, target, rule, "let it publish on nothing under $JS")
	}
	return nil
}
