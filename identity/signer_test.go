package identity_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestAnotherLibraryVerifiesOurToken(t *testing.T) {
	t.Parallel()
	w := newWorld()
	signed := brokertest.Must(w.signer(web).SignUser(ada, to(planner)))
	compact, key := signed.Properties.Get(tokenProperty), w.rings[web].PublicKeys(w.now)[0]
	token, err := jwt.Parse(compact, func(*jwt.Token) (any, error) { return key.ECDSA(), nil }, jwt.WithTimeFunc(w.clock), jwt.WithStrictDecoding())
	wantEqual(t, err, nil)
	wantEqual(t, token.Header, fields{"alg": "ES256", "typ": "JWT", "kid": key.ID()})
	wantEqual(t, claimsOf(compact), jwt.MapClaims{
		"iss": "web", "sub": "ada", "iat": start + 0.0, "exp": start + 3600.0, "task_id": "t1", "jti": signed.ID,
		"name": ada.Name, "email": ada.Email, "roles": []any{"analyst", "reader"}, "groups": []any{"Site Ops", "Finance"},
		"scopes": []any{"agent:*:delegate", "tool:read*"}, "workspace": "default", "idp": ada.IdP, "auth_time": start - 60.0,
		"bind": map[string]any(bind(signed.Message, "planner")),
	})
	wantEqual(t, signed.Topic.String(), topics+"agent/request/planner")
	wantEqual(t, signed.Properties.With(tokenProperty, "").With("replyKey", ""), broker.Properties{
		{Name: "taskId", Value: "t1"}, {Name: "clientId", Value: "web"}, {Name: "replyTo", Value: topics + "gateway/response/web/t1"},
		{Name: "a2aStatusTopic", Value: topics + "gateway/status/web/t1"}, {Name: "userId", Value: "ada"},
	})
}

// One signature in 128 has an r or an s that starts with a zero byte.
func TestSignaturesAreWrittenAtFullWidth(t *testing.T) {
	t.Parallel()
	w := newWorld()
	for {
		m := w.send()
		signature := brokertest.Must(b64.DecodeString(strings.Split(m.Properties.Get(tokenProperty), ".")[2]))
		wantEqual(t, len(signature), 64)
		if signature[0] == 0 || signature[32] == 0 {
			verify(t, w.verifier(planner), m, accepted)
			return
		}
	}
}

func TestAUserIDThatNoPropertyCanHoldStillTravels(t *testing.T) {
	t.Parallel()
	w := newWorld()
	m := brokertest.Must(w.signer(web).SignUser(identity.Claims{Subject: "a\r\nb: c"}, to(planner))).Message
	wantEqual(t, m.Check(broker.MaxMessageBytes), nil)
	wantEqual(t, verify(t, w.verifier(planner, requiring()), m, accepted).User().ID(), "a\r\nb: c")
}

func TestNothingGoesOutWhenSigningFails(t *testing.T) {
	t.Parallel()
	w := newWorld()
	fails := func(says string) func(identity.Signed, error) {
		return func(signed identity.Signed, err error) {
			t.Helper()
			wantError(t, err, says)
			wantEqual(t, signed, identity.Signed{})
		}
	}
	gateway, agent := w.signer(web), w.signer(planner)
	fails("not_a_gateway")(agent.SignUser(ada, to(billing)))
	fails("not_a_gateway")(w.signer(iam).SignUser(ada, to(billing)))
	fails("no id")(gateway.SignUser(identity.Claims{}, to(planner)))
	fails("UTF-8")(gateway.SignUser(identity.Claims{Subject: "ad\xe1"}, to(planner)))
	fails("UTF-8")(gateway.SignUser(identity.Claims{Subject: "ada", IdP: "\xff"}, to(planner)))
	fails("too_large")(gateway.SignUser(identity.Claims{Subject: "ada", Groups: slices.Repeat([]string{"group"}, 4000)}, to(planner)))
	fails("task id")(gateway.SignUser(ada, identity.Outgoing{To: planner}))
	fails("recipient")(gateway.SignUser(ada, identity.Outgoing{Task: task1}))

	request := verify(t, w.verifier(planner), w.send(), accepted)
	fails("not verified")(agent.SignHop(&identity.Request{}, nil, to(billing)))
	fails("broken_chain")(agent.SignHop(request, []string{"tool:*"}, to(billing)))
	fails("too_large")(agent.SignHop(request, slices.Repeat([]string{"tool:read"}, 1000), to(billing)))
	fails("cannot be narrowed")(agent.SignHop(verify(t, w.verifier(planner), w.base(nil), accepted), []string{}, to(billing)))
}

func TestHopsNarrowAndNeverWidenAgain(t *testing.T) {
	t.Parallel()
	w := newWorld()
	first, narrow := w.send(), []string{"agent:*:invoke", "tool:readOne"}
	second := w.delegate(first, planner, billing, narrow)
	w.pass(4 * time.Minute)
	third := w.delegate(second, billing, planner, nil)
	w.pass(4 * time.Minute) // Only the last link has to be fresh.
	wantEqual(t, third.Properties.Get(tokenProperty), first.Properties.Get(tokenProperty))

	request := verify(t, w.verifier(planner), third, accepted)
	wantEqual(t, request.User().Scopes(), narrow)
	wantEqual(t, request.User().Chain(), []string{"planner", "billing"})
	wantEqual(t, request.Caller(), billing)
	wantError(t, errorOf(w.signer(planner).SignHop(request, []string{"tool:readAll"}, to(billing))), "broken_chain")
	none := w.delegate(third, planner, billing, []string{})
	wantEqual(t, verify(t, w.verifier(billing, requiring()), none, accepted).User().Scopes(), []string{})

	m, hops := bare(planner), third.Properties.Get(hopsProperty)
	regain := w.craft(planner, fields{"typ": "hop+jwt"}, fields{
		"iss": "planner", "iat": w.now.Unix(), "jti": "j", "task_id": "t1", "prev": digest(strings.Split(hops, ",")[1]),
		"bind": bind(m, "billing"), "scopes": ada.Scopes,
	})
	wantError(t, errorOf(w.verifier(billing).Verify(set(set(m, tokenProperty, first.Properties.Get(tokenProperty)), hopsProperty, hops+","+regain))), "widens")
}

func TestAHopCannotChangeTheUserOrOutliveTheToken(t *testing.T) {
	t.Parallel()
	w := newWorld()
	m := w.hop(billing, fields{"sub": "root", "roles": []string{"admin"}, "iat": start + 3800, "exp": start + 9000})
	w.pass(3899 * time.Second)
	user := verify(t, w.verifier(planner), m, accepted).User()
	wantEqual(t, append(user.Roles(), user.ID()), []string{"ada"})
	w.pass(time.Second)
	verify(t, w.verifier(planner), m, identity.Expired)
}

func TestAChainHasAtMostTenHops(t *testing.T) {
	t.Parallel()
	w := newWorld()
	m := w.send()
	for range 10 {
		m = w.delegate(m, planner, planner, nil)
	}
	request := verify(t, w.verifier(planner), m, accepted)
	wantEqual(t, len(request.User().Chain()), 10)
	wantEqual(t, reasonOf(errorOf(w.signer(planner).SignHop(request, nil, to(billing)))), identity.TooLarge)
}

func TestTheBaseFormTravelsUnderItsOwnTask(t *testing.T) {
	t.Parallel()
	w := newWorld()
	first := w.send(with(identity.Settings{BaseForm: true}))
	wantEqual(t, claimsOf(first.Properties.Get(tokenProperty))["bind"], nil)
	m, v := w.delegate(first, planner, billing, nil), w.verifier(billing)
	wantEqual(t, m.Properties.Get(tokenProperty)+m.Properties.Get(hopsProperty), first.Properties.Get(tokenProperty))
	verify(t, v, m, accepted)
	request := verify(t, v, withBody(m, "{}"), accepted)
	wantEqual(t, fmt.Sprint(request.Bound(), request.Task(), request.Caller(), request.User().Chain()), "false t1 agent/planner []")
}

func TestSettings(t *testing.T) {
	t.Parallel()
	w := newWorld()
	lifetime := func(s identity.Settings) any { return claimsOf(w.send(with(s)).Properties.Get(tokenProperty))["exp"] }
	wantEqual(t, lifetime(identity.Settings{TokenTTL: time.Minute}), any(start+60.0))
	wantEqual(t, lifetime(identity.Settings{MaxTokenTTL: 2 * time.Minute}), any(start+120.0))

	m := w.send(with(identity.Settings{WriteAuthToken: true}))
	wantEqual(t, m.Properties.Get("authToken"), m.Properties.Get(tokenProperty))
	verify(t, w.verifier(planner), m, accepted)
	verify(t, w.verifier(planner, with(identity.Settings{MaxTokenTTL: time.Minute})), m, identity.Malformed)

	v := w.verifier(planner, with(identity.Settings{ClockSkew: 10 * time.Second}))
	verify(t, v, w.base(fields{"iat": start + 10}), accepted)
	verify(t, v, w.base(fields{"iat": start + 11}), identity.NotYetValid)
	verify(t, v, w.base(fields{"iat": start - 20, "exp": start - 10}), identity.Expired)
	verify(t, v, w.bound(bare(web), fields{"iat": start - 11}), identity.Stale)

	w.pass(999 * time.Millisecond) // iat is rounded down, which must not make a new link stale.
	verify(t, w.verifier(planner, with(identity.Settings{ClockSkew: time.Millisecond})), w.send(), accepted)
}

func TestBadSettingsStopTheTrustLayer(t *testing.T) {
	t.Parallel()
	w := newWorld()
	for s, says := range map[identity.Settings]string{
		{ClockSkew: -1}: "negative", {TokenTTL: -1}: "negative", {ReplayShare: -1}: "negative", {RotateEvery: -1}: "negative",
		{CardInterval: time.Millisecond}: "card interval", {CardInterval: time.Hour}: "card interval",
		{TokenTTL: 25 * time.Hour}: "above the maximum", {RotateEvery: time.Minute}: "at most every 48m21s",
	} {
		cfg := w.config(web, []option{with(s)})
		wantError(t, s.Check(), says)
		wantError(t, errorOf(identity.NewSigner(cfg)), says)
		wantError(t, errorOf(identity.NewVerifier(cfg, w.keys)), says)
	}
	wantError(t, errorOf(identity.NewSigner(identity.Config{})), "namespace")
	wantError(t, errorOf(identity.NewVerifier(w.config(web, nil), nil)), "registry")
}

func TestWithTrustOff(t *testing.T) {
	t.Parallel()
	w, off, key := newWorld(), with(identity.Settings{Disabled: true}), identity.NewReplyKey()
	m, v, agent := w.send(off), w.verifier(planner, off), w.signer(planner, off)
	wantEqual(t, m.Properties.Get(tokenProperty)+m.Properties.Get("replyKey"), "")
	request := verify(t, v, m, accepted)
	wantEqual(t, fmt.Sprint([]any{request.User().Verified(), request.User().ID(), request.User().Scopes(), request.Caller()}), "[false ada [] gateway/web]")
	wantEqual(t, verify(t, v, w.send(), accepted).User().Verified(), false)
	verify(t, v, set(m, "replyTo", topics+"trust/agent/planner"), identity.Malformed)
	verify(t, v, set(m, "taskId", "a/b"), identity.TaskMismatch)

	onward := brokertest.Must(agent.SignHop(request, nil, to(billing))).Message
	wantEqual(t, verify(t, w.verifier(billing, off), onward, accepted).User().ID(), "ada")
	reply := brokertest.Must(agent.SignReply(request.Replies(), 4, true, nil))
	wantEqual(t, brokertest.Must(v.VerifyReply(key, reply)), identity.Reply{Seq: 4, Instance: agent.Instance()})
	wantEqual(t, errorOf(v.VerifyReceipt("", planner, trustcard.NewTaskID(), nil)), nil)
	wantEqual(t, brokertest.Must(agent.SignData("p", nil)), "")
	wantEqual(t, errorOf(v.VerifyData("p", planner, nil, "")), nil)

	// None of it passes where trust is on.
	v = w.verifier(planner)
	verify(t, v, m, identity.MissingToken)
	wantError(t, errorOf(w.signer(planner).SignHop(request, nil, to(billing))), "not verified")
	wantError(t, errorOf(v.VerifyReply(key, reply)), "replyMAC")
}
