package identity_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

type cases map[string]broker.Message

// table lists requests to planner by the reason that each must get.
func (w *world) table() map[identity.Reason]cases {
	token := func(compact string) broker.Message { return set(bare(web), tokenProperty, compact) }
	header := func(changes fields) broker.Message { return token(w.craft(web, changes, baseClaims)) }
	bound := func(changes fields) broker.Message { return w.bound(bare(web), changes) }
	boundWith := func(name, value string) broker.Message { return w.bound(set(bare(web), name, value), nil) }
	hop := func(changes fields) broker.Message { return w.hop(billing, changes) }
	twice := func(m broker.Message, name string) broker.Message {
		m.Properties = append(m.Properties, broker.Property{Name: name, Value: m.Properties.Get(name)})
		return m
	}
	good, hopped := w.base(nil).Properties.Get(tokenProperty), hop(nil)
	parts, oneHop := strings.Split(good, "."), hopped.Properties.Get(hopsProperty)
	payload := func(text string) broker.Message {
		return token(w.seal(web, parts[0]+"."+b64.EncodeToString([]byte(text))))
	}
	claimsJSON := string(brokertest.Must(json.Marshal(baseClaims)))
	deep := strings.Repeat("[", 129) + strings.Repeat("]", 129)
	webKey := fields{"kid": w.rings[web].Current().ID()}
	hs256 := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims(baseClaims))
	hs256.Header["kid"] = webKey["kid"]
	noTask := set(w.base(nil), "taskId", "")
	sized := func(size int) broker.Message {
		m := withBody(w.base(nil), "")
		return withBody(m, strings.Repeat(" ", size-m.Size()))
	}
	threeLinks := w.delegate(w.delegate(w.send(), planner, billing, nil), billing, planner, nil)
	firstHop, secondHop, _ := strings.Cut(threeLinks.Properties.Get(hopsProperty), ",")

	return map[identity.Reason]cases{
		accepted: {
			"ours":                       w.send(),
			"ours, two hops":             threeLinks,
			"base form":                  w.base(nil),
			"bound form":                 bound(nil),
			"a hop":                      hopped,
			"authToken alone":            set(bare(web), "authToken", good),
			"both properties":            set(token(good), "authToken", good),
			"properties in another case": set(set(bare(web), "USERIDENTITYjwt", good), "taskid", "t1"),
			"the JSON-RPC id as task":    noTask,
			"a numeric JSON-RPC id":      withBody(set(w.base(fields{"task_id": "7"}), "taskId", ""), `{"id":7}`),
			"a JSON-RPC id of its own":   withBody(w.base(nil), `{"id":"r9","params":{"id":"t1","message":{"taskId":null}}}`),
			"no reply topic":             boundWith("replyTo", ""),
			"fractional dates":           w.base(fields{"iat": start - 0.5, "exp": json.RawMessage("1.8000036e9")}),
			"null optional claims":       w.base(fields{"name": nil, "email": nil, "roles": nil, "nbf": nil, "bind": nil, "auth_time": nil}),
			"unknown claims":             w.base(fields{"aud": "x", "SUB": 5, "extra": fields{"a": 1}}),
			"key headers":                header(fields{"jku": "https://keys.test", "x5u": "https://keys.test", "jwk": fields{}}),
			"issued 3 s ahead":           bound(fields{"iat": start + 3}),
			"issued at the skew":         bound(fields{"iat": start + 300, "nbf": start + 300}),
			"expired within the skew":    w.base(fields{"iat": start - 3600, "exp": start - 299}),
			"a lifetime of 24 h":         w.base(fields{"exp": start + 86400}),
			"as old as the skew":         bound(fields{"iat": start - 300}),
			"an old base-form token":     w.base(fields{"iat": start - 3000}),
			"null scopes on a hop":       hop(fields{"scopes": nil}),
			"narrowed scopes":            hop(fields{"scopes": []string{"agent:planner:delegate"}}),
			"a message at the limit":     sized(broker.MaxMessageBytes),
		},
		identity.TooLarge: {
			"message":      sized(broker.MaxMessageBytes + 1),
			"token":        w.base(fields{"name": strings.Repeat("x", 32<<10)}),
			"authToken":    set(bare(web), "authToken", strings.Repeat("x", 32<<10+1)),
			"hop":          hop(fields{"pad": strings.Repeat("x", 8<<10)}),
			"eleven hops":  set(hopped, hopsProperty, strings.Repeat(oneHop+",", 10)+oneHop),
			"deep body":    withBody(w.base(nil), deep),
			"deep claims":  w.base(fields{"x": json.RawMessage(deep)}),
			"and no token": withBody(bare(web), deep),
		},
		identity.MissingToken: {
			"nothing at all":     {},
			"an unsigned userId": set(bare(web), "userId", "ada"),
			"hops alone":         set(hopped, tokenProperty, ""),
		},
		identity.Malformed: {
			"not a JWS":                   token("Bearer " + good),
			"alg none":                    token(b64.EncodeToString([]byte(`{"alg":"none","typ":"JWT","kid":"k"}`)) + "." + parts[1] + "."),
			"HS256":                       token(brokertest.Must(hs256.SignedString([]byte("k")))),
			"ES384":                       header(fields{"alg": "ES384"}),
			"a long signature":            token(good + "AAAA"),
			"no typ":                      header(fields{"typ": absent}),
			"a hop's typ":                 header(fields{"typ": "hop+jwt"}),
			"no kid":                      header(fields{"kid": absent}),
			"crit":                        header(fields{"crit": []string{"exp"}}),
			"a repeated claim":            payload(`{"sub":"root",` + claimsJSON[1:]),
			"null for claims":             payload(`null`),
			"exp as a string":             w.base(fields{"exp": "1900000000"}),
			"no exp":                      w.base(fields{"exp": absent}),
			"null exp":                    w.base(fields{"exp": nil}),
			"exp in milliseconds":         w.base(fields{"exp": (start + 60) * 1000}),
			"exp past any clock":          w.base(fields{"exp": 1e300}),
			"exp past any float":          w.base(fields{"exp": json.RawMessage("1e999")}),
			"iat before any clock":        w.base(fields{"iat": -1e300}),
			"exp before iat":              w.base(fields{"exp": start - 1}),
			"a lifetime above 24 h":       w.base(fields{"exp": start + 86401}),
			"no iat":                      w.base(fields{"iat": absent}),
			"no iss":                      w.base(fields{"iss": absent}),
			"empty sub":                   w.base(fields{"sub": ""}),
			"numeric sub":                 w.base(fields{"sub": 5}),
			"no task_id":                  w.base(fields{"task_id": absent}),
			"scopes as a string":          w.base(fields{"scopes": "*"}),
			"empty bind":                  bound(fields{"bind": fields{}}),
			"bind as false":               bound(fields{"bind": false}),
			"bind without jti":            bound(fields{"jti": absent}),
			"a repeated property":         twice(w.base(nil), "TASKID"),
			"two different tokens":        set(bound(nil), "authToken", good),
			"a token as a hop":            set(hopped, hopsProperty, good),
			"an empty hop":                set(hopped, hopsProperty, oneHop+","),
			"a hop without bind":          hop(fields{"bind": absent}),
			"a hop without prev":          hop(fields{"prev": absent}),
			"a hop without jti":           hop(fields{"jti": absent}),
			"base form, reply to a card":  set(w.base(nil), "replyTo", topics+"trust/agent/planner"),
			"base form, a short replyKey": set(w.base(nil), "replyKey", "AAAA"),
		},
		identity.UnknownIssuer: {
			"no card": w.base(fields{"iss": "nobody"}),
			"no id":   w.base(fields{"iss": "*"}),
			"case":    w.base(fields{"iss": "WEB"}),
		},
		identity.NotAGateway: {
			"an agent":       token(w.craft(billing, nil, baseClaims.with(fields{"iss": "billing"}))),
			"an IAM service": token(w.craft(iam, nil, baseClaims.with(fields{"iss": "iam"}))),
		},
		identity.UnknownKey: {
			"a made-up kid":         header(fields{"kid": "other"}),
			"an agent's key":        token(w.craft(billing, nil, baseClaims)),
			"another gateway's key": token(w.craft(mobile, nil, baseClaims)),
		},
		identity.BadSignature: {
			"another key under the kid": token(w.craft(billing, webKey, baseClaims)),
			"zeros":                     token(parts[0] + "." + parts[1] + "." + b64.EncodeToString(make([]byte, 64))),
			"bind stripped":             token(parts[0] + "." + parts[1] + "." + strings.Split(bound(nil).Properties.Get(tokenProperty), ".")[2]),
		},
		identity.Expired: {
			"at the skew": w.base(fields{"iat": start - 3600, "exp": start - 300}),
			"exp of zero": w.base(fields{"exp": 0}),
			"bound":       bound(fields{"iat": start - 7200, "exp": start - 3600}),
		},
		identity.NotYetValid: {
			"iat":         w.base(fields{"iat": start + 301}),
			"nbf":         w.base(fields{"nbf": start + 301}),
			"a hop's iat": hop(fields{"iat": start + 301}),
		},
		identity.BrokenChain: {
			"hops on a base-form token":   set(hopped, tokenProperty, good),
			"hops on another token":       set(hopped, tokenProperty, w.craft(web, nil, baseClaims.with(fields{"jti": "j2", "task_id": "t0", "bind": bind(bare(web), "billing")}))),
			"by an agent not bound":       w.hop(planner, fields{"iss": "planner"}),
			"by another in the same name": w.hop(planner, nil),
			"by the gateway":              w.hop(web, nil),
			"another prev":                hop(fields{"prev": digest("x")}),
			"a wider scope":               hop(fields{"scopes": []string{"agent:planner:delegate", "admin"}}),
			"a wider pattern":             hop(fields{"scopes": []string{"*"}}),
			"a hop left out":              set(threeLinks, hopsProperty, secondHop),
			"hops out of order":           set(threeLinks, hopsProperty, secondHop+","+firstHop),
		},
		identity.TaskMismatch: {
			"moved to another task":       set(w.send(), "taskId", "t2"),
			"base form, moved":            set(w.base(nil), "taskId", "t2"),
			"another JSON-RPC id":         withBody(noTask, `{"id":"t2"}`),
			"no task named":               withBody(noTask, `{}`),
			"another task in params":      withBody(w.base(nil), `{"params":{"id":"t2"}}`),
			"another task in the message": w.bound(withBody(bare(web), `{"params":{"message":{"taskId":"t2"}}}`), nil),
			"a login token":               w.base(fields{"task_id": ""}),
			"a login token and no task":   withBody(set(w.base(fields{"task_id": ""}), "taskId", ""), `{}`),
			"an id unsafe in a topic":     set(w.base(fields{"task_id": "a/>"}), "taskId", "a/>"),
			"the token's task on a hop":   set(hopped, "taskId", "t0"),
			"the last hop cut off":        set(threeLinks, hopsProperty, firstHop),
		},
		identity.WrongRecipient: {
			"a token":          brokertest.Must(w.signer(web).SignUser(ada, to(billing))).Message,
			"a hop":            hop(fields{"bind": bind(bare(billing), "ledger")}),
			"the hops cut off": set(set(hopped, hopsProperty, ""), "taskId", "t0"),
		},
		identity.MessageMismatch: {
			"body":                         withBody(w.send(), body+" "),
			"body under a hop":             withBody(hopped, `{}`),
			"replyTo":                      set(w.send(), "replyTo", topics+"gateway/response/mobile/t1"),
			"status topic dropped":         set(w.send(), "a2aStatusTopic", ""),
			"replyKey dropped":             set(w.send(), "replyKey", ""),
			"replyKey replaced":            set(w.send(), "replyKey", digest("mine")),
			"signed for another's topic":   boundWith("replyTo", topics+"gateway/response/mobile/t1"),
			"signed for another type":      boundWith("replyTo", topics+"agent/response/web/t1"),
			"signed for another task":      boundWith("a2aStatusTopic", topics+"gateway/status/web/t2"),
			"signed for another namespace": boundWith("replyTo", "other/a2a/v1/gateway/response/web/t1"),
			"signed for the wrong kind":    boundWith("replyTo", topics+"gateway/status/web/t1"),
			"a line of the body moved":     set(withBody(w.bound(withBody(bare(web), "\n"+body), nil), body), "replyKey", "\n"),
		},
		identity.Stale: {
			"a token": bound(fields{"iat": start - 301}),
			"a hop":   hop(fields{"iat": start - 301}),
		},
		identity.MissingScope: {
			"no scopes":        w.base(fields{"scopes": absent}),
			"another agent's":  bound(fields{"scopes": []string{"agent:billing:delegate"}}),
			"too few segments": w.base(fields{"scopes": []string{"agent:*"}}),
			"narrowed away":    hop(fields{"scopes": []string{"agent:billing:delegate"}}),
			"narrowed to none": hop(fields{"scopes": []string{}}),
		},
	}
}

func TestRefusalTable(t *testing.T) {
	t.Parallel()
	w := newWorld()
	for want, cases := range w.table() {
		for name, m := range cases {
			t.Run(string(want)+": "+name, func(t *testing.T) {
				v := w.verifier(planner)
				wantEqual(t, v.Inspect(m).Reason, want)
				verify(t, v, m, want)
				verify(t, v, w.send(), accepted)
			})
		}
	}
}

// A request starts with every fault, and has them mended one by one.
func TestTheFirstFailureDecides(t *testing.T) {
	t.Parallel()
	w := newWorld()
	v := w.verifier(planner)
	token := fields{"iss": "nobody", "sub": absent, "exp": start - 400, "iat": start - 500, "nbf": start + 400, "scopes": []string{"x"},
		"jti": "j0", "bind": bind(bare(web), "billing")}
	hop := fields{"iss": "billing", "iat": start - 301, "jti": "j1", "task_id": "t2", "prev": "x", "bind": fields{"to": "ledger", "msg": "x"}}
	header, signer, m, attach := fields{"kid": "other"}, mobile, withBody(bare(billing), strings.Repeat("[", 129)), false
	for _, step := range []struct {
		want identity.Reason
		mend func()
	}{
		{identity.TooLarge, func() { m = bare(billing) }},
		{identity.MissingToken, func() { attach = true }},
		{identity.Malformed, func() { delete(token, "sub") }},
		{identity.UnknownIssuer, func() { token["iss"] = "billing" }},
		{identity.NotAGateway, func() { token["iss"] = "web" }},
		{identity.UnknownKey, func() { header["kid"] = w.rings[web].Current().ID() }},
		{identity.BadSignature, func() { signer = web }},
		{identity.Expired, func() { token["exp"] = start + 90000 }},
		{identity.NotYetValid, func() { delete(token, "nbf") }},
		{identity.Malformed, func() { delete(token, "exp") }},
		{identity.BrokenChain, func() { delete(hop, "prev") }},
		{identity.TaskMismatch, func() { hop["task_id"] = "t1" }},
		{identity.WrongRecipient, func() { hop["bind"] = fields{"to": "planner", "msg": "x"} }},
		{identity.MessageMismatch, func() { hop["bind"] = bind(m, "planner") }},
		{identity.Stale, func() { hop["iat"] = start }},
		{identity.MissingScope, func() { delete(token, "scopes") }},
		// Every refused message above had this jti, and none has used it up.
		{accepted, func() {}},
		{identity.Replayed, func() {}},
	} {
		sent := m
		if attach {
			compact := w.craft(signer, header, baseClaims.with(token))
			sent = set(set(m, tokenProperty, compact), hopsProperty, w.craft(billing, fields{"typ": "hop+jwt"}, fields{"prev": digest(compact)}.with(hop)))
		}
		verify(t, v, sent, step.want)
		step.mend()
	}
}
