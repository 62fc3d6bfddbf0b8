package identity_test

import (
	"cmp"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

const defaultSkew = 300 * time.Second

var (
	hub      = brokertest.Member(trustcard.Hub, "hub").Component
	control  = identity.Terms{Control: true}
	controls = []a2a.Method{a2a.GetTask, a2a.SubscribeToTask, a2a.CancelTask}
)

// rpc is a well-formed request about the task t1.
func rpc(method a2a.Method) []byte {
	r := a2a.Request{Version: a2a.V1, ID: a2a.StringID("t1"), Method: method, TaskID: "t1"}
	if method.Sends() {
		r.TaskID, r.Message = "", a2a.Message{ID: "m1", Role: a2a.RoleUser, Parts: []a2a.Part{a2a.Text("go")}}
	}
	return brokertest.Must(r.Marshal())
}

func outgoing(recipient trustcard.Component, method a2a.Method, terms identity.Terms) identity.Outgoing {
	out := to(recipient)
	out.Body, out.Terms = rpc(method), terms
	return out
}

// token is Ada's request from web.
func (w *world) token(recipient trustcard.Component, method a2a.Method, terms identity.Terms) broker.Message {
	return brokertest.Must(w.signer(web).SignUser(ada, outgoing(recipient, method, terms))).Message
}

// atPlanner is Ada's request as planner has accepted it.
func (w *world) atPlanner(method a2a.Method, terms identity.Terms) *identity.Request {
	return brokertest.Must(w.verifier(planner).Verify(w.token(planner, method, terms)))
}

// passOn adds planner's hop with a bare signer, which does not hold back as a member does.
func (w *world) passOn(from *identity.Request, recipient trustcard.Component, method a2a.Method, terms identity.Terms) broker.Message {
	return brokertest.Must(w.signer(planner).SignHop(from, nil, outgoing(recipient, method, terms))).Message
}

func TestARequestIsForOneReplica(t *testing.T) {
	t.Parallel()
	b := startBroker(t, nil)
	gateway := join(t, b, identity.Config{Component: web})
	named, other := join(t, b, identity.Config{Component: planner}), join(t, b, identity.Config{Component: planner})
	sign := func(terms identity.Terms) broker.Message {
		return brokertest.Must(gateway.SignUser(ada, outgoing(planner, a2a.SendMessage, terms))).Message
	}
	terms := identity.Terms{Replica: named.Instance().String(), StartBy: 1500 * time.Millisecond}
	m := sign(terms)
	wantEqual(t, admit(t, other, m), identity.WrongReplica)
	wantEqual(t, admit(t, named, m), accepted)
	wantEqual(t, admit(t, other, m), identity.WrongReplica)

	got := verify(t, named.Verifier, sign(terms), accepted).Terms()
	wantEqual(t, identity.Terms{Replica: got.Replica, StartBy: got.StartBy}, terms)
	for _, open := range []string{"", identity.AnyReplica} {
		wantEqual(t, admit(t, other, sign(identity.Terms{Replica: open})), accepted)
	}

	// Only the last link names the replica of the message that carries it.
	from := verify(t, named.Verifier, sign(terms), accepted)
	hop := brokertest.Must(named.SignHop(from, nil, outgoing(planner, a2a.SendMessage, identity.Terms{Replica: other.Instance().String()}))).Message
	wantEqual(t, admit(t, named, hop), identity.WrongReplica)
	wantEqual(t, admit(t, other, hop), accepted)
}

func TestNoWorkStartsUnderAControlLink(t *testing.T) {
	t.Parallel()
	w := newWorld()
	underControl, underWork := w.atPlanner(a2a.CancelTask, control), w.atPlanner(a2a.SendMessage, identity.Terms{})
	for name, chain := range map[string]func(trustcard.Component, a2a.Method) broker.Message{
		"a control token": func(c trustcard.Component, m a2a.Method) broker.Message { return w.token(c, m, control) },
		"a plain hop on a control token": func(c trustcard.Component, m a2a.Method) broker.Message {
			return w.passOn(underControl, c, m, identity.Terms{})
		},
		"a control hop on a plain token": func(c trustcard.Component, m a2a.Method) broker.Message { return w.passOn(underWork, c, m, control) },
	} {
		t.Run(name, func(t *testing.T) {
			for _, method := range []a2a.Method{a2a.SendMessage, a2a.SendStreamingMessage} {
				verify(t, w.verifier(billing), chain(billing, method), identity.ControlOnly)
				verify(t, w.verifier(hub), chain(hub, method), identity.ControlOnly)
			}
			for _, method := range controls {
				wantEqual(t, verify(t, w.verifier(billing), chain(billing, method), accepted).Terms().Control, true)
				verify(t, w.verifier(hub), chain(hub, method), identity.ControlOnly)
			}
		})
	}
	verify(t, w.verifier(hub), w.passOn(underWork, hub, a2a.SendMessage, identity.Terms{}), accepted)
}

func TestAControlTokenSaysLittleOfItsUser(t *testing.T) {
	t.Parallel()
	w := newWorld()
	m := w.token(planner, a2a.GetTask, identity.Terms{Control: true, ControlScopes: []string{"agent:planner:delegate", "mail:read"}})
	claims := claimsOf(m.Properties.Get(tokenProperty))
	wantEqual[any](t, claims["scopes"], []any{"agent:planner:delegate"})
	for _, name := range []string{"roles", "groups", "name", "email"} {
		wantEqual(t, claims[name], nil)
	}
	wantEqual(t, verify(t, w.verifier(planner, requiring("mail:read")), m, accepted).User().ID(), "ada")
}

func TestAMemberSignsOnlyControlHopsWithoutAuthority(t *testing.T) {
	t.Parallel()
	b := startBroker(t, nil)
	gateway, agent := join(t, b, identity.Config{Component: web}), join(t, b, identity.Config{Component: planner})
	accept := func(method a2a.Method, terms identity.Terms) *identity.Request {
		m := brokertest.Must(gateway.SignUser(ada, outgoing(planner, method, terms))).Message
		brokertest.Until(t, "planner has web's card", func() bool { return agent.Inspect(m).Reason == accepted })
		return verify(t, agent.Verifier, m, accepted)
	}
	running, ended := accept(a2a.SendMessage, identity.Terms{Turn: "running"}), accept(a2a.SendMessage, identity.Terms{Turn: "over"})
	wantEqual(t, agent.EndTurn(web, "over", ended.Terms().Expires), nil)
	for from, want := range map[*identity.Request]identity.Reason{
		running:                              accepted,
		ended:                                identity.TaskEnded,
		accept(a2a.SubscribeToTask, control): identity.ControlOnly,
		accept(a2a.CancelTask, identity.Terms{Turn: "over"}): identity.ControlOnly,
	} {
		wantEqual(t, reasonOf(errorOf(agent.SignHop(from, nil, outgoing(billing, a2a.SendMessage, identity.Terms{})))), want)
		wantEqual(t, errorOf(agent.SignHop(from, nil, outgoing(billing, a2a.CancelTask, control))), nil)
	}
}

func TestAHopExpiresOnItsOwn(t *testing.T) {
	t.Parallel()
	w := newWorld()
	expires := w.now.Add(time.Minute)
	from := w.atPlanner(a2a.SendMessage, identity.Terms{})
	send := func() broker.Message {
		return w.passOn(from, billing, a2a.SendMessage, identity.Terms{Expires: expires})
	}
	w.pass(time.Minute + defaultSkew - time.Second)
	request := verify(t, w.verifier(billing), send(), accepted)
	wantEqual(t, request.Terms().Expires.Unix(), expires.Unix())
	wantEqual(t, request.Expires().Unix(), expires.Add(defaultSkew).Unix())

	w.pass(time.Second)
	verify(t, w.verifier(billing), send(), identity.Expired)
	wantError(t, errorOf(w.verifier(billing).Verify(send())), "a hop expired")
	verify(t, w.verifier(billing), w.passOn(from, billing, a2a.SendMessage, identity.Terms{}), accepted)

	// A later hop does not bring it back.
	later := outgoing(planner, a2a.SendMessage, identity.Terms{Expires: w.now.Add(time.Hour)})
	verify(t, w.verifier(planner), brokertest.Must(w.signer(billing).SignHop(request, nil, later)).Message, identity.Expired)
}

func TestAHopCannotOutlastItsToken(t *testing.T) {
	t.Parallel()
	w := newWorld()
	const tokenExpiry, nextDay = start + 3600, start + 86400
	m := w.passOn(w.atPlanner(a2a.SendMessage, identity.Terms{}), billing, a2a.SendMessage, identity.Terms{Expires: time.Unix(nextDay, 0)})
	wantEqual[any](t, claimsOf(m.Properties.Get(hopsProperty))["exp"], float64(tokenExpiry))

	v := w.verifier(planner, requiring())
	wantEqual(t, verify(t, v, w.hop(billing, fields{"exp": nextDay}), accepted).Terms().Expires.Unix(), tokenExpiry)
	w.pass(time.Hour + defaultSkew)
	verify(t, v, w.hop(billing, fields{"exp": nextDay, "iat": w.now.Unix(), "jti": "j2"}), identity.Expired)
}

func TestAControlHopCannotWidenScopes(t *testing.T) {
	t.Parallel()
	w := newWorld()
	wider := w.hop(billing, fields{"control": true, "scopes": []string{"*"}})
	verify(t, w.verifier(planner), wider, identity.BrokenChain)
	wantError(t, errorOf(w.verifier(planner).Verify(wider)), "widens")

	// A cancel must always be signed, so the signer leaves out what the user does not hold.
	from := w.atPlanner(a2a.SendMessage, identity.Terms{})
	out := outgoing(billing, a2a.CancelTask, identity.Terms{Control: true, ControlScopes: []string{"agent:billing:delegate", "tool:read", "mail:read"}})
	m := brokertest.Must(w.signer(planner).SignHop(from, []string{"tool:read", "mail:read"}, out)).Message
	wantEqual(t, verify(t, w.verifier(billing), m, accepted).User().Scopes(), []string{"tool:read"})
}

func TestHowLongTokensTurnsAndRevocationsLast(t *testing.T) {
	t.Parallel()
	const day = 24 * time.Hour
	for name, c := range map[string]struct {
		settings                          identity.Settings
		renewed, unrenewed, turn, retains time.Duration
	}{
		"defaults":     {identity.Settings{}, 300 * time.Second, time.Hour, time.Hour, day},
		"short tokens": {identity.Settings{TokenTTL: 8 * time.Second, MaxTokenTTL: time.Minute}, 8 * time.Second, 8 * time.Second, time.Hour, time.Hour},
		"long tokens":  {identity.Settings{TokenTTL: 3 * time.Hour}, 3 * time.Hour, 3 * time.Hour, 3 * time.Hour, day},
		"short turns":  {identity.Settings{MaxTurn: time.Minute}, 300 * time.Second, time.Hour, time.Minute, day},
		"long turns":   {identity.Settings{MaxTurn: 3 * day, ClockSkew: time.Second}, 300 * time.Second, time.Hour, 3 * day, 3 * day},
	} {
		t.Run(name, func(t *testing.T) {
			signer := newWorld().signer(web, with(c.settings))
			wantEqual(t, signer.TokenTTL(true), c.renewed)
			wantEqual(t, signer.TokenTTL(false), c.unrenewed)
			wantEqual(t, c.settings.TurnLimit(c.renewed), c.turn)
			wantEqual(t, c.settings.Retention(), c.retains+2*cmp.Or(c.settings.ClockSkew, defaultSkew))
		})
	}
	wantError(t, identity.Settings{MaxTurn: -time.Second}.Check(), "negative")
	wantEqual(t, identity.Settings{RotateEvery: time.Hour}.Check(), nil)
	wantError(t, identity.Settings{RotateEvery: time.Hour, MaxTurn: 3 * day}.Check(), "overfill the card")
}
