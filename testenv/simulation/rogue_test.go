package simulation_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// stolenWork outlasts most of the grants that it starts under.
const stolenWork = 3 * tokenTTL

// rogue has middle's login and key, and does only what that login may. It delegates
// to back under every token that middle is sent, and publishes copies of middle's
// requests. The network's lock guards it.
type rogue struct {
	*mesh
	dice    *rand.Rand
	conn    *conn
	signer  *identity.Signer
	pending *routines.Group
	thefts  int
}

func startRogue(t *testing.T, m *mesh, dice *rand.Rand) *rogue {
	r := &rogue{mesh: m, dice: dice, conn: m.network.dial("rogue"), pending: routines.NewGroup(t.Context())}
	r.signer = brokertest.Must(identity.NewSigner(identity.Config{
		Namespace: namespace, Component: component(trustcard.Agent, middle), Keys: m.middleKeys,
	}))
	m.network.locked(func() { m.network.spy = r.see })
	return r
}

func (r *rogue) stop() {
	r.network.locked(func() { r.network.spy = nil })
	r.pending.Stop()
}

func (r *rogue) see(c *conn, m broker.Message, inbound bool) {
	chain := chainOf(m)
	if c != r.conns[middle][0] || chain == nil {
		return
	}
	rpc, _ := taskwire.ParseRequest(m.Body)
	switch kind := kindOf(rpc); {
	case inbound: // It tries soon, and again up to a while after the token has lapsed.
		for _, within := range []time.Duration{4 * time.Second, tokenTTL + 2*skewTolerance} {
			r.thefts++
			name := fmt.Sprint(readLink(chain[0]).User, ".stolen", r.thefts)
			r.after(between(r.dice, 0, within), func() broker.Message { return r.delegate(name, kind, chain) })
		}
	case kind == work:
		for _, wait := range []time.Duration{0, between(r.dice, 0, ackTimeout), between(r.dice, 0, tokenTTL)} {
			duplicate := m
			duplicate.Topic = namespace.Request(component(trustcard.Agent, back), trustcard.Instance{})
			r.after(wait, func() broker.Message { return duplicate })
		}
	}
}

func (r *rogue) after(wait time.Duration, message func() broker.Message) {
	r.pending.Go(func(ctx context.Context) {
		if routines.Sleep(ctx, wait) {
			_ = r.conn.Publish(ctx, message()) // Its own connection is never cut.
		}
	})
}

// delegate makes its hop by hand, with none of the limits that the product's signer sets.
func (r *rogue) delegate(name string, kind tokenKind, chain []string) broker.Message {
	r.history.send(name, back, kind)
	id := stolenTaskID(name)
	rpc := a2ahttp.NewSend(a2a.SendMessage, order{Job: name, Work: []time.Duration{stolenWork}}.String())
	rpc.Version, rpc.ID = a2a.V1, a2a.StringID(id)
	m := brokertest.Must(r.signer.Address(identity.Outgoing{
		To: component(trustcard.Agent, back), Task: brokertest.Must(trustcard.ParseTaskID(id)),
		ReplyKey: identity.NewReplyKey(), Body: brokertest.Must(rpc.Marshal()),
	}))
	get := m.Properties.Get
	bound := fmt.Appendf(nil, "%s\n%s\n%s\n%s", get("replyTo"), get("a2aStatusTopic"), get("replyKey"), m.Body)
	hop := brokertest.Must(jws.Sign(r.middleKeys.Current(), "hop+jwt", map[string]any{
		"iss": middle, "iat": time.Now().Unix(), "jti": id, "task_id": id, "turn": id,
		"prev": jws.Digest([]byte(chain[len(chain)-1])), "bind": map[string]string{"to": back, "msg": jws.Digest(bound)},
	}))
	hops := strings.Join(append(slices.Clone(chain[1:]), hop), ",")
	m.Properties = m.Properties.With(tokenProperty, chain[0]).With(hopsProperty, hops)
	return m
}

func stolenTaskID(job string) string { return strings.ReplaceAll(job, ".", "-") }
