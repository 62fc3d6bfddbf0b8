package main

import (
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/revwire"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	requestBytes  = 1024
	tokenProperty = "userIdentityJWT"
)

var (
	namespace = must(trustcard.ParseNamespace(brokertest.Namespace))

	// user has every claim that a gateway writes.
	user = identity.Claims{
		Subject: "u-4410", IdP: "https://idp.example", Name: "Example User", Email: "user@example.com", Roles: []string{"analyst", "reader"},
		Groups: []string{"finance", "site-ops"}, Scopes: []string{"agent:*:delegate", "tool:read*"}, Workspace: "default", AuthTime: time.Now(),
	}

	// question is the text that brings a request's body to requestBytes.
	question = strings.Repeat("Find the last invoice. ", requestBytes)[:requestBytes-len(bodyOf(trustcard.NewTaskID(), ""))]
)

// must is for what fails only if this program is wrong.
func must[T any](v T, err error) T { return brokertest.Must(v, err) }

func requestOf(method a2a.Method, text string) a2a.Request {
	return a2a.Request{Method: method, Message: a2a.Message{
		ID: taskwire.NewID(), ContextID: taskwire.NewID(), Role: a2a.RoleUser, Parts: []a2a.Part{a2a.Text(text)},
	}}
}

func bodyOf(task trustcard.TaskID, text string) []byte {
	request := requestOf(a2a.SendMessage, text)
	request.Version, request.ID = a2a.V1, a2a.StringID(task.String())
	return must(request.Marshal())
}

// world is a mesh without a broker: an IAM service, gateways and agents, whose
// cards and revocation list are handed to one registry.
type world struct {
	keys             *registry.Registry
	gateways, agents []identity.Config
}

// newWorld makes a tenth of the components gateways.
func newWorld(components, revocations int) (*world, error) {
	w := &world{keys: registry.New(registry.Config{Namespace: namespace, IAM: "iam"})}
	for i := range components - 1 {
		typ, list := trustcard.Agent, &w.agents
		if i%10 == 0 {
			typ, list = trustcard.Gateway, &w.gateways
		}
		cfg, err := w.add(typ, fmt.Sprintf("%s-%d", typ, i))
		if err != nil {
			return nil, err
		}
		*list = append(*list, cfg)
	}
	iam, err := w.add(trustcard.IAM, "iam")
	if err != nil {
		return nil, err
	}
	return w, w.revoke(iam, revocations)
}

func (w *world) add(typ trustcard.Type, id string) (identity.Config, error) {
	cfg := identity.Config{Namespace: namespace, Component: must(trustcard.NewComponent(typ, id)), Keys: must(trustcard.EphemeralKeyRing())}
	now := time.Now()
	card := trustcard.Card{Namespace: namespace, Component: cfg.Component, Keys: cfg.Keys.PublicKeys(now), IssuedAt: now, ExpiresAt: now.Add(time.Hour)}
	return cfg, w.keys.Accept(must(card.Message(trustcard.Seconds)))
}

// revoke publishes a list with entries of each kind that a request is checked against.
func (w *world) revoke(iam identity.Config, count int) error {
	kinds := []registry.RevocationKind{registry.RevokedUser, registry.RevokedTask, registry.RevokedToken, registry.RevokedComponent, registry.RevokedKey}
	entries := make([]registry.Revocation, count)
	for i := range entries {
		entries[i] = registry.Revocation{Kind: kinds[i%len(kinds)], Name: rand.Text(), At: time.Now()}
	}
	body := must(strictjson.Marshal(revwire.Update{Version: 1, List: "all", Part: 1, Parts: 1, Revocations: must(strictjson.Marshal(entries))}))
	signature := must(must(identity.NewSigner(iam)).SignData(revwire.Purpose, body))
	err := w.keys.AcceptRevocations(broker.Message{
		Topic: namespace.Revocations(iam.Component), Body: body, Properties: broker.Properties{{Name: revwire.PropSignature, Value: signature}},
	})
	if _, held := w.keys.Revocations(); err == nil && len(held) != count {
		return fmt.Errorf("the registry holds %d revocations, not %d", len(held), count)
	}
	return err
}

func (w *world) verifier(agent int) *identity.Verifier {
	return must(identity.NewVerifier(w.agents[agent], w.keys))
}

func (w *world) outgoing(agent int, task trustcard.TaskID) identity.Outgoing {
	return identity.Outgoing{
		To: w.agents[agent].Component, Task: task, ReplyKey: identity.NewReplyKey(), Body: bodyOf(task, question),
		// A verifier that has not joined a mesh is no replica, so it cannot be named.
		Terms: identity.Terms{Turn: taskwire.NewTurn(), Replica: identity.AnyReplica, StartBy: time.Hour},
	}
}

// requests holds one batch of signed requests to the first agent.
type requests struct {
	world    *world
	settings identity.Settings
	signed   int
	batch    [batchSize]broker.Message
	// signers holds the gateway that signed each.
	signers [batchSize]identity.Config
}

// renew signs a new batch, going through the gateways in turn.
func (r *requests) renew() error {
	for i := range r.batch {
		gateway := r.world.gateways[r.signed%len(r.world.gateways)]
		gateway.Settings = r.settings
		signed, err := must(identity.NewSigner(gateway)).SignUser(user, r.world.outgoing(0, trustcard.NewTaskID()))
		if err != nil {
			return err
		}
		r.batch[i], r.signers[i], r.signed = signed.Message, gateway, r.signed+1
	}
	return nil
}

func (r *requests) token(i int) string { return r.batch[i].Properties.Get(tokenProperty) }

// verifiedBy returns the side that puts the batch through every check.
func (r *requests) verifiedBy(v *identity.Verifier, chain ...string) func(int) error {
	return func(i int) error {
		request, err := v.Verify(r.batch[i])
		if err != nil {
			return err
		}
		if got := request.User(); !got.Verified() || !slices.Equal(got.Chain(), chain) {
			return fmt.Errorf("the user is unverified, or came through %v and not %v", got.Chain(), chain)
		}
		return wantUser(request.User().ID(), nil)
	}
}

func wantUser(subject string, err error) error {
	if err == nil && subject != user.Subject {
		return fmt.Errorf("the user is %q, not %q", subject, user.Subject)
	}
	return err
}
