package policy

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/trustmesh/trustmesh/registry"
)

func TestGrantsAndTargets(t *testing.T) {
	for _, c := range []struct{ grant, targets, service, refusal string }{
		{"mcp://db", "", "mcp://db", ""},
		{"mcp://db", "", "mcp://db2", "no grant covers mcp://db2"},
		{"mcp://db", "", "inference://db", "no grant"},
		{"mcp://*.corp.local", "", "mcp://a.b.corp.local", ""},
		{"mcp://*.corp.local", "", "mcp://corp.local", "no grant"},
		{"mcp://*.corp.local", "", "mcp://evilcorp.local", "no grant"},
		{"mcp://db.*", "", "mcp://db.eu", ""},
		{"mcp://db.*", "", "mcp://dbx.eu", "no grant"},
		{"mcp://*", "", "mcp://any", ""},
		{"mcp://*", "", "inference://any", "no grant"},
		{"*", "", "inference://any", ""},
		{"*", "", "mcp://*", "DNS labels"},
		{"*", "", "mcp://../admin", "DNS labels"},
		{"*", `"group:other", "group:data-nodes"`, "mcp://db", ""},
		{"*", `"user:node/db"`, "mcp://db", ""},
		{"*", `"node:provider"`, "mcp://db", ""},
		{"*", `"role:data-nodes"`, "mcp://db", "none of the token's targets"},
		{"*", `"group:finance"`, "mcp://db", "none of the token's targets"},
		{"mcp://db", `"group:other"`, "system://sam.catalog", ""},
		{"mcp://db", "", "mcp://sam.catalog", "no grant"},
	} {
		t.Run(c.grant+c.targets+c.service, func(t *testing.T) {
			w := newWorld(t, fmt.Sprintf("roles: {r: {allowed_services: [%q], allowed_targets: [%s]}}\nbindings: [{group: finance, role: r}]", c.grant, c.targets), "")
			s, _ := ParseService(c.service)
			if c.refusal == "" {
				w.allows(w.mint(ada), s)
			} else {
				w.refuses(w.mint(ada), s, ErrDenied, c.refusal)
			}
		})
	}
}

func TestEveryEntryPointRefusesABadToken(t *testing.T) {
	w := newWorld(t, "", "")
	good := w.mint(ada)
	w.now = start.Add(-48 * time.Hour)
	expired, unchecked := w.mint(ada), w.mintFor(MintRequest{Identity: ada, OmitExpiryCheck: true})
	w.now = start
	forged, stripped := containerOf(good), containerOf(attenuate(good, `check if false;`))
	forged.Authority.Signature[0] ^= 1
	stripped.Blocks = nil
	other := w.mintFor(MintRequest{Identity: ada, Peer: "other"})
	w.key = keyOf(2)
	for _, c := range []struct {
		token  []byte
		kind   error
		reason string
	}{
		{nil, ErrUnauthenticated, "no token"},
		{[]byte("Bearer x"), ErrUnauthenticated, "not a Biscuit"},
		{make([]byte, maxTokenBytes+1), ErrUnauthenticated, "the limit"},
		{expired, ErrUnauthenticated, "expired at"},
		{unchecked, ErrUnauthenticated, "expired at"},
		{other, ErrUnauthenticated, `for the peer "other"`},
		{must(proto.Marshal(forged)), ErrUnauthenticated, "signature is wrong"},
		{must(proto.Marshal(stripped)), ErrUnauthenticated, "signature is wrong"},
		{w.mint(ada), ErrUnknownKey, "no key"},
		{attenuate(good, `check if time($t), $t < 2020-01-01T00:00:00Z;`), ErrDenied, "block 1"},
	} {
		w.refuses(c.token, warehouse, c.kind, c.reason)
		w.refuses(c.token, Catalog(), c.kind, c.reason)
		d, err := w.CheckProvider(t.Context(), c.token, caller, warehouse)
		w.refused(d, err, c.kind, c.reason)
		d, err = w.Authenticate(t.Context(), c.token, caller)
		w.refused(d, err, c.kind, c.reason)
	}
	w.allows(good, warehouse)
	d, err := w.Authorize(t.Context(), good, "thief", warehouse)
	w.refused(d, err, ErrUnauthenticated, `came from "thief"`)
	must(w.Authenticate(t.Context(), good, caller))
	w.refuses(good, Service{}, ErrDenied, "DNS labels")
}

func TestHTTPStatus(t *testing.T) {
	for kind, want := range map[error]int{
		ErrUnauthenticated: http.StatusUnauthorized, ErrUnknownKey: http.StatusUnauthorized,
		ErrDenied: http.StatusForbidden, ErrBusy: http.StatusServiceUnavailable,
	} {
		if got := HTTPStatus(fmt.Errorf("wrapped: %w", refuse(kind, "why"))); got != want {
			t.Errorf("%v is %d, want %d", kind, got, want)
		}
	}
}

func TestLocalDatalogOnlyTakesAway(t *testing.T) {
	payroll := Service{TypeMCP, "payroll"}
	for _, c := range []struct {
		local   string
		service Service
		refusal string
	}{
		{`deny if user("bob")`, warehouse, ""},
		{`deny if user("ada");`, warehouse, `deny if user("ada")`},
		{`deny if user("ada");`, Catalog(), `deny if user("ada")`},
		{`deny if user("a;//b") or email($e), $e.ends_with("@example.com") // A comment.`, warehouse, "deny if"},
		{`check if cost_centre($c), [4410].contains($c)`, warehouse, ""},
		{`check if group("hr")`, warehouse, `check if group("hr")`},
		{`allow if true`, payroll, "no grant"},
		{`granted_service_all_types(); granted_service_exact($t, $n) <- service($t, $n)`, payroll, "no grant"},
		{`allow if group("hr")`, warehouse, "none of the node's allow policies"},
		{`allow if group("hr"); allow if target_fact("group", "data-nodes")`, warehouse, ""},
		{`allow if role("analyst"); deny if true`, warehouse, ""},
		{`deny if user("ada"); allow if true`, warehouse, "deny if"},
		{`allow if true; check if false`, warehouse, "check if false"},
		{`barred($u) <- watched($u); watched($u) <- user($u), group("finance"); deny if barred("ada")`, warehouse, "deny if barred"},
	} {
		t.Run(c.local, func(t *testing.T) {
			if w := newWorld(t, "", c.local); c.refusal == "" {
				w.allows(w.mint(ada), c.service)
			} else {
				w.refuses(w.mint(ada), c.service, ErrDenied, c.refusal)
			}
		})
	}
}

func TestLocalFactsCannotSatisfyTheToken(t *testing.T) {
	w := newWorld(t, `roles: {r: {allowed_services: ["*"], custom_datalog: ['check if on_site(true)']}, far: {allowed_services: ["*"], allowed_targets: ["group:far"]}}`,
		`on_site(true); target_unrestricted(); target_fact("group", "far"); allow_network_target("group", "far"); service("mcp", "other")`)
	w.refuses(w.mint(Identity{Subject: "a", Roles: []string{"r"}}), warehouse, ErrDenied, "check if on_site(true)")
	w.refuses(w.mint(Identity{Subject: "a", Roles: []string{"far"}}), warehouse, ErrDenied, "targets")
}

func TestADecisionEndsWithWhatItRestsOn(t *testing.T) {
	const minute = "2027-03-01T12:01:00Z"
	for name, c := range map[string]struct {
		local, appended string
		prepare         func(*world)
		lasts           time.Duration
		kind            error
	}{
		"expiry":           {lasts: time.Hour, kind: ErrUnauthenticated},
		"local check":      {local: `check if time($t), $t < ` + minute, lasts: time.Minute, kind: ErrDenied},
		"inclusive check":  {local: `check if time($t), $t <= ` + minute, lasts: time.Minute + time.Second, kind: ErrDenied},
		"one second":       {local: `deny if time(` + minute + `)`, lasts: time.Minute, kind: ErrDenied},
		"date in a set":    {local: `deny if time($t), [` + minute + `].contains($t)`, lasts: time.Minute, kind: ErrDenied},
		"date in a fact":   {local: `closes(` + minute + `); late() <- time($t), closes($c), $t >= $c; deny if late()`, lasts: time.Minute, kind: ErrDenied},
		"appended check":   {appended: `check if time($t), $t < ` + minute + `;`, lasts: time.Minute, kind: ErrDenied},
		"the key's window": {prepare: func(w *world) { w.view.KeysUntil = []time.Time{start.Add(time.Minute)} }, lasts: time.Minute, kind: ErrUnknownKey},
		"the node's token": {prepare: func(w *world) {
			w.view.Token = w.mintFor(MintRequest{Identity: NodeIdentity("db", []string{"data-nodes"}, "k", start), Peer: "provider", Expires: start.Add(time.Minute)})
		}, lasts: time.Minute, kind: ErrDenied},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, "", c.local)
			token := w.mint(ada)
			if c.appended != "" {
				token = attenuate(token, c.appended)
			}
			if c.prepare != nil {
				w.change(func(*View) { c.prepare(w) })
			}
			first, end := w.allows(token, warehouse), start.Add(c.lasts)
			if w.allows(token, warehouse) != first || first.Until().After(end) || !first.Expires().Equal(start.Add(time.Hour)) {
				t.Errorf("not cached, or stands until %v and expires at %v", first.Until(), first.Expires())
			}
			w.now = end.Add(-time.Nanosecond)
			last := must(w.Recheck(t.Context(), first))
			w.now = end
			w.refuses(token, warehouse, c.kind, "")
			d, err := w.Recheck(t.Context(), last)
			w.refused(d, err, c.kind, "")
		})
	}
}

func TestAClockThatStepsBackVoidsADecision(t *testing.T) {
	w := newWorld(t, "", `check if time($t), $t >= 2027-03-01T11:00:00Z`)
	token := w.mint(ada)
	w.allows(token, warehouse)
	w.now = start.Add(-2 * time.Hour)
	w.refuses(token, warehouse, ErrDenied, "check if time")
}

func TestANewViewAppliesAtOnce(t *testing.T) {
	revoke := func(r registry.Revocation) func(*View) {
		return func(v *View) { v.Revocations = []registry.Revocation{r} }
	}
	entry := func(kind registry.RevocationKind, name string) func(*View) {
		return revoke(registry.Revocation{Kind: kind, Name: name, At: start})
	}
	for i, c := range []struct {
		edit    func(*View)
		refusal string
	}{
		{func(v *View) { v.Banned = []string{caller} }, "is banned"},
		{func(v *View) { v.Attenuation = attenuationOf(`deny if actor("planner")`) }, "deny if actor"},
		{func(v *View) { v.Token = nil }, "no target facts"},
		{entry(registry.RevokedPeer, caller), "is banned"},
		{entry(registry.RevokedUser, "ada"), `the user "ada" is revoked`},
		{revoke(registry.Revocation{Kind: registry.RevokedUser, Name: "ada", IdP: ada.Issuer, At: start}), "is revoked"},
		{entry(registry.RevokedTask, "child"), `the task "child"`},
		{entry(registry.RevokedTask, "root"), `the task "root"`},
		{entry(registry.RevokedToken, "jti"), `the token "jti"`},
		{entry(registry.RevokedComponent, "planner"), `the component "planner"`},
		{entry(registry.RevokedKey, "kid"), `the key "kid"`},
		{entry(registry.RevokedComponent, "db"), "no target facts"},
		{entry(registry.RevokedTask, "jti"), ""},
		{revoke(registry.Revocation{Kind: registry.RevokedUser, Name: "ada", IdP: "other", At: start}), ""},
		{revoke(registry.Revocation{Kind: registry.RevokedUser, Name: "ada", At: start.Add(-time.Millisecond)}), ""},
		{revoke(registry.Revocation{Kind: registry.RevokedTask, Name: "child", Until: start}), ""},
	} {
		t.Run(fmt.Sprint(i, c.refusal), func(t *testing.T) {
			w, id := newWorld(t, "", ""), ada
			id.DependsOn = []Dependency{{registry.RevokedTask, "root"}, {registry.RevokedToken, "jti"}, {registry.RevokedKey, "kid"}}
			token := w.mintFor(MintRequest{Identity: id, Task: &Task{ID: "child", Actors: []string{"planner"}}})
			before := w.allows(token, warehouse)
			w.change(c.edit)
			d, err := w.Recheck(t.Context(), before)
			if c.refusal == "" {
				must(d, err)
				return
			}
			w.refused(d, err, ErrDenied, c.refusal)
			w.refuses(token, warehouse, ErrDenied, c.refusal)
			if w.Banned(caller) != (c.refusal == "is banned") {
				t.Error("the gate disagrees")
			}
		})
	}
}

func TestACredentialWithoutAnIssueTimeStaysRevoked(t *testing.T) {
	w := newWorld(t, "", "")
	w.change(func(v *View) {
		v.Revocations = []registry.Revocation{{Kind: registry.RevokedUser, Name: "bob", At: start.Add(-time.Hour)}}
	})
	w.refuses(w.mint(Identity{Subject: "bob"}), Catalog(), ErrDenied, "is revoked")
}

func TestKeysRotate(t *testing.T) {
	w := newWorld(t, "", "")
	old := w.mint(ada)
	w.key = keyOf(2)
	fresh, unhinted := w.mint(ada), containerOf(w.mint(ada))
	unhinted.RootKeyId = nil
	w.refuses(fresh, warehouse, ErrUnknownKey, "")
	w.change(func(v *View) { v.Keys = append(v.Keys, publicOf(w.key)) })
	for _, token := range [][]byte{old, fresh, must(proto.Marshal(unhinted))} {
		w.allows(token, warehouse)
	}
	w.change(func(v *View) { v.Keys = []ed25519.PublicKey{publicOf(w.key)} })
	w.refuses(old, Catalog(), ErrUnknownKey, "no longer trusted")
	w.allows(fresh, Catalog())
}

func TestProviders(t *testing.T) {
	const roles = `roles: {store: {provided_services: ["mcp://warehouse"]}}`
	open, strict := newWorld(t, "", `deny if true`), newWorld(t, roles, "")
	store := Identity{Subject: "s", Roles: []string{"store"}}
	check := func(w *world, token []byte, s Service, refusal string) {
		t.Helper()
		if d, err := w.CheckProvider(t.Context(), token, caller, s); refusal != "" {
			w.refused(d, err, ErrDenied, refusal)
		} else if err != nil {
			t.Error(err)
		}
	}
	check(open, open.mint(ada), warehouse, "")
	open.refuses(open.mint(ada), warehouse, ErrDenied, "deny if true")
	check(strict, strict.mint(store), warehouse, "")
	check(strict, strict.mint(ada), Catalog(), "")
	check(strict, strict.mint(store), Service{TypeMCP, "payroll"}, "provided_services")
	check(strict, open.mint(ada), warehouse, "provided_services")
	check(open, strict.mint(ada), warehouse, "provided_services")
	for _, w := range []*world{open, strict} {
		check(w, w.mintFor(MintRequest{Identity: store, Task: &Task{ID: "t"}}), warehouse, "provides nothing")
	}
}

func TestADecisionReportsTheHolder(t *testing.T) {
	w := newWorld(t, "", `deny if service("mcp", "warehouse")`)
	token := w.mintFor(MintRequest{Identity: ada, Task: &Task{ID: "t1", Actors: []string{"planner", "billing"}}})
	d := w.allows(token, Service{TypeInference, "small"})
	d.Identity().Groups[0] = "changed"
	if id := d.Identity(); id.Subject != "ada" || id.Issuer != ada.Issuer || id.Email != ada.Email || id.Groups[0] != "finance" || id.Roles[0] != "analyst" ||
		d.Peer() != caller || d.Task() != "t1" || !slices.Equal(d.Actors(), []string{"planner", "billing"}) || !d.Expires().Equal(start.Add(MaxTaskLifetime)) {
		t.Errorf("got %+v for task %q by %v until %v", id, d.Task(), d.Actors(), d.Expires())
	}
	_, err := w.Authorize(context.Background(), token, caller, warehouse)
	if refusal, _ := errors.AsType[*Refusal](err); refusal == nil || !refusal.Local {
		t.Errorf("%v is not marked as local", err)
	}
}
