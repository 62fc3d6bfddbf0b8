package identity_test

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"flag"
	"maps"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // The command line is parsed later, and wins.
	goleak.VerifyTestMain(m)
}

const (
	start  = 1_800_000_000
	topics = brokertest.Namespace + "/a2a/v1/"
	body   = `{"jsonrpc":"2.0","id":"t1","method":"SendMessage","params":{"message":{"messageId":"m1"}}}`

	tokenProperty = "userIdentityJWT"
	hopsProperty  = "identityHops"
)

var (
	namespace = brokertest.Must(trustcard.ParseNamespace(brokertest.Namespace))
	web       = brokertest.Member(trustcard.Gateway, "web").Component
	mobile    = brokertest.Member(trustcard.Gateway, "mobile").Component
	planner   = brokertest.Member(trustcard.Agent, "planner").Component
	billing   = brokertest.Member(trustcard.Agent, "billing").Component
	iam       = brokertest.Member(trustcard.IAM, "iam").Component
	task1     = brokertest.Must(trustcard.ParseTaskID("t1"))

	ada = identity.Claims{
		Subject: "ada", IdP: "https://idp.test", Name: "Ada Lovelace", Email: "ada@acme.test", Roles: []string{"analyst", "reader"},
		Groups: []string{"Site Ops", "Finance"}, Scopes: []string{"agent:*:delegate", "tool:read*"}, Workspace: "default", AuthTime: time.Unix(start-60, 0),
	}
	b64 = base64.RawURLEncoding
)

// world is a mesh with no broker and a clock that stands still.
type world struct {
	now   time.Time
	keys  *registry.Registry
	rings map[trustcard.Component]*trustcard.KeyRing
}

func newWorld() *world {
	w := &world{now: time.Unix(start, 0), rings: map[trustcard.Component]*trustcard.KeyRing{}}
	w.keys = registry.New(registry.Config{Namespace: namespace, Now: w.clock})
	for _, c := range []trustcard.Component{web, mobile, planner, billing, iam} {
		w.rings[c] = brokertest.Must(trustcard.EphemeralKeyRing())
	}
	w.pass(0)
	return w
}

func (w *world) clock() time.Time { return w.now }

// pass moves the clock on, and keeps every card alive.
func (w *world) pass(d time.Duration) {
	w.now = w.now.Add(d)
	for c, ring := range w.rings {
		card := trustcard.Card{Namespace: namespace, Component: c, Keys: ring.PublicKeys(w.now), IssuedAt: w.now, ExpiresAt: w.now.Add(time.Hour)}
		if err := w.keys.Accept(brokertest.Must(card.Message(trustcard.Seconds))); err != nil {
			panic(err)
		}
	}
}

type option func(*identity.Config)

func with(s identity.Settings) option { return func(c *identity.Config) { c.Settings = s } }

func requiring(scopes ...string) option {
	return func(c *identity.Config) { c.RequireScopes = append([]string{}, scopes...) }
}

func (w *world) config(c trustcard.Component, options []option) identity.Config {
	cfg := identity.Config{Namespace: namespace, Component: c, Keys: w.rings[c], Now: w.clock}
	for _, o := range options {
		o(&cfg)
	}
	return cfg
}

func (w *world) signer(c trustcard.Component, options ...option) *identity.Signer {
	return brokertest.Must(identity.NewSigner(w.config(c, options)))
}

func (w *world) verifier(c trustcard.Component, options ...option) *identity.Verifier {
	return brokertest.Must(identity.NewVerifier(w.config(c, options), w.keys))
}

func to(agent trustcard.Component) identity.Outgoing {
	return identity.Outgoing{To: agent, Task: task1, ReplyKey: identity.NewReplyKey(), Body: []byte(body)}
}

// send is Ada's request from web to planner.
func (w *world) send(options ...option) broker.Message {
	return brokertest.Must(w.signer(web, options...).SignUser(ada, to(planner))).Message
}

// delegate has one agent accept m and pass it on to another.
func (w *world) delegate(m broker.Message, from, next trustcard.Component, scopes []string) broker.Message {
	request, out := brokertest.Must(w.verifier(from).Verify(m)), to(next)
	out.Task = request.NewSubTask()
	return brokertest.Must(w.signer(from).SignHop(request, scopes, out)).Message
}

// fields are JSON members, as a program other than ours would write them.
type fields map[string]any

// absent, as a value in fields, removes the member.
var absent = new(int)

func (f fields) with(changes fields) fields {
	out := maps.Clone(f)
	maps.Copy(out, changes)
	maps.DeleteFunc(out, func(_ string, value any) bool { return value == absent })
	return out
}

// craft signs with golang-jwt's encoding, not ours.
func (w *world) craft(by trustcard.Component, header, claims fields) string {
	token := jwt.NewWithClaims(jwt.SigningMethodES256, jwt.MapClaims(claims))
	token.Header = fields{"alg": "ES256", "typ": "JWT", "kid": w.rings[by].Current().ID()}.with(header)
	return w.seal(by, brokertest.Must(token.SigningString()))
}

func (w *world) seal(by trustcard.Component, input string) string {
	return input + "." + b64.EncodeToString(brokertest.Must(w.rings[by].Current().Sign(input)))
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return b64.EncodeToString(sum[:])
}

// bare is a request for the task t1 with no token yet.
func bare(from trustcard.Component) broker.Message {
	return broker.Message{Body: []byte(body), Properties: broker.Properties{
		{Name: "taskId", Value: "t1"}, {Name: "replyTo", Value: topics + string(from.Type()) + "/response/" + from.ID() + "/t1"},
	}}
}

func bind(m broker.Message, to string) fields {
	p := m.Properties
	return fields{"to": to, "msg": digest(strings.Join([]string{p.Get("replyTo"), p.Get("a2aStatusTopic"), p.Get("replyKey"), string(m.Body)}, "\n"))}
}

var baseClaims = fields{"iss": "web", "sub": "ada", "iat": start, "exp": start + 3600, "task_id": "t1", "scopes": []string{"agent:*:invoke"}}

// base is a base-form request from web, with changed claims.
func (w *world) base(changes fields) broker.Message {
	return set(bare(web), tokenProperty, w.craft(web, nil, baseClaims.with(changes)))
}

// bound adds a token from web that binds m to planner, with changed claims.
func (w *world) bound(m broker.Message, changes fields) broker.Message {
	return set(m, tokenProperty, w.craft(web, nil, baseClaims.with(fields{"jti": "j1", "bind": bind(m, "planner")}).with(changes)))
}

// hop is billing's request to planner, with changed claims in a hop that by signs.
func (w *world) hop(by trustcard.Component, changes fields) broker.Message {
	m := bare(billing)
	token := w.craft(web, nil, baseClaims.with(fields{"jti": "j0", "task_id": "t0", "bind": bind(bare(web), "billing")}))
	claims := fields{"iss": "billing", "iat": start, "jti": "j1", "task_id": "t1", "prev": digest(token), "bind": bind(m, "planner")}
	return set(set(m, tokenProperty, token), hopsProperty, w.craft(by, fields{"typ": "hop+jwt"}, claims.with(changes)))
}

func set(m broker.Message, name, value string) broker.Message {
	m.Properties = m.Properties.With(name, value)
	return m
}

func withBody(m broker.Message, body string) broker.Message {
	m.Body = []byte(body)
	return m
}

func claimsOf(compact string) jwt.MapClaims {
	claims := jwt.MapClaims{}
	if _, _, err := jwt.NewParser().ParseUnverified(compact, claims); err != nil {
		panic(err)
	}
	return claims
}

type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

const accepted identity.Reason = ""

func reasonOf(err error) identity.Reason {
	if refusal, ok := errors.AsType[*identity.Refusal](err); ok {
		return refusal.Reason
	} else if err != nil {
		return identity.Reason("not a refusal: " + err.Error())
	}
	return accepted
}

func verify(t failer, v *identity.Verifier, m broker.Message, want identity.Reason) *identity.Request {
	t.Helper()
	request, err := v.Verify(m)
	if reasonOf(err) != want || (request == nil) == (err == nil) {
		t.Fatalf("got the request %t and the error %v, want the reason %q", request != nil, err, want)
	}
	return request
}

func wantEqual[T any](t failer, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got  %+v\nwant %+v", got, want)
	}
}

func wantError(t failer, err error, says string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), says) {
		t.Fatalf("got %v, want an error about %q", err, says)
	}
}

// errorOf drops a call's value.
func errorOf[T any](_ T, err error) error { return err }
