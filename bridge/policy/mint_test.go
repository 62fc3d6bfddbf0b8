package policy

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/registry"
)

func TestTheFactsOfAToken(t *testing.T) {
	w := newWorld(t, `
roles:
  a: {allowed_services: ["mcp://db", "mcp://*.corp.local", "mcp://db.*"], custom_datalog: ['level(1); senior($u) <- user($u), level(1)']}
  b: {allowed_services: ["mcp://db", "mcp://*", "*"], allowed_targets: ["group:x"], provided_services: ["mcp://db"], custom_datalog: ['level(1);']}
bindings: [{email: ADA@example.com, role: a}, {user: ada, role: a}]`, "")
	id := ada
	id.Groups, id.Roles = []string{`x"); role("admin`, `x"); role("admin`}, []string{"b"}
	want := `user("ada")
idp("https://idp.example")
email("ada@example.com")
group("x\"); role(\"admin")
role("a")
role("b")
node("p")
client_peer_id("p")
expiration(2027-03-01T13:00:00Z)
auth_time_ms(1803902400000)
granted_service_exact("mcp", "db")
granted_service_suffix("mcp", ".corp.local")
granted_service_prefix("mcp", "db.")
granted_service_all_in_type("mcp")
granted_service_all("mcp")
granted_service_all_types()
granted_target_group("x")
granted_target_exact("group", "x")
target_restricted()
provided_service_exact("mcp", "db")
level(1)
provider_restricted()
senior($u) <- user($u), level(1)`
	for omit, check := range map[bool]string{true: "", false: "\ncheck if time($time), $time < 2027-03-01T13:00:00Z"} {
		if got := strings.Join(w.statements(w.mintFor(MintRequest{Identity: id, Peer: "p", OmitExpiryCheck: omit})), "\n"); got != want+check {
			t.Errorf("got\n%s\nwant\n%s", got, want+check)
		}
	}
}

func TestBindings(t *testing.T) {
	p := must(Parse("p", header+`
roles: {a: , b: , c: }
bindings: [{email: Kim@example.com, role: a}, {group: ops, issuer: "https://one.example/", role: b}, {user: 007, role: c}]`))
	for want, ids := range map[string][]Identity{
		"a": {{Email: "kim@EXAMPLE.com"}},
		"b": {{Groups: []string{"ops"}, Issuer: "https://one.example"}},
		"c": {{Subject: "007"}},
		"":  {{}, {Email: "\u212aim@example.com"}, {Groups: []string{"ops"}, Issuer: "https://two.example"}, {Subject: "7"}},
	} {
		for _, id := range ids {
			if got := strings.Join(p.rolesOf(id), " "); got != want {
				t.Errorf("%+v has the roles %q, want %q", id, got, want)
			}
		}
	}
}

func TestClaims(t *testing.T) {
	for claims, want := range map[string]Identity{
		`{"sub":"a","iss":"i","email":"e","groups":"g","roles":["r",""],"jti":"j","iat":20}`: {
			Subject: "a", Issuer: "i", Email: "e", Groups: []string{"g"}, Roles: []string{"r"},
			AuthTime: time.Unix(20, 0), DependsOn: []Dependency{{registry.RevokedToken, "j"}},
		},
		`{"sub":"a","iat":20,"auth_time":10.5}`:            {Subject: "a", AuthTime: time.UnixMilli(10500)},
		`{"sub":"a","email":"e","email_verified":"true"}`:  {Subject: "a", Email: "e"},
		`{"sub":"a","email":"e","email_verified":false}`:   {Subject: "a"},
		`{"sub":"a","email":"e","email_verified":"false"}`: {Subject: "a"},
	} {
		if got, err := IdentityFromClaims([]byte(claims)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s gave %+v, %v", claims, got, err)
		}
	}
	for claims, want := range map[string]string{
		`{}`: "no sub", `[]`: "cannot be read", `{"sub":"a","sub":"b"}`: "cannot be read", `{"sub":"a","groups":[1]}`: "list of strings",
		`{"sub":"node/db"}`: "kept for the nodes", `{"sub":"node/db","iss":"https://idp.example"}`: "kept for the nodes",
	} {
		if _, err := IdentityFromClaims([]byte(claims)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %q", claims, err, want)
		}
	}
}

func TestMintRefuses(t *testing.T) {
	later := start.Add(time.Hour)
	for want, r := range map[string]MintRequest{
		"needs a peer id":    {Identity: ada, Expires: later},
		"expired":            {Identity: ada, Peer: "p", Expires: start.Add(time.Second / 2)},
		"the task's id":      {Identity: ada, Peer: "p", Expires: later, Task: &Task{}},
		"kept for the nodes": {Identity: NodeIdentity("db", nil, "k", start), Peer: "p", Expires: later, Task: &Task{ID: "t"}},
		"the limit is 64512": {Identity: withGroups(1400), Peer: "p", Expires: later},
		"holds 4000 facts":   {Identity: withGroups(5000), Peer: "p", Expires: later},
		"the limit is 1024":  {Identity: Identity{Subject: strings.Repeat("a", 2000)}, Peer: "p", Expires: later},
	} {
		if _, err := new(Policy).Mint(keyOf(1), r, start); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestNarrowedScopes(t *testing.T) {
	for _, c := range []struct{ grant, scopes, want string }{
		{"mcp://db", "mcp:db:call", "[mcp://db]"},
		{"mcp://db", "mcp:*:*", "[mcp://db]"},
		{"mcp://db", "mcp:db:read agent:db:call", "[]"},
		{"mcp://db", "", "[]"},
		{"mcp://*", "mcp:db:call mcp:eu.*:call inference:x:call", "[mcp://db mcp://eu.*]"},
		{"*", "*:db:call", "[mcp://db inference://db]"},
		{"*", "*", "[*]"},
	} {
		if got := fmt.Sprint(narrow([]pattern{must(parsePattern(c.grant))}, strings.Fields(c.scopes))); got != c.want {
			t.Errorf("%s under %q is %s, want %s", c.grant, c.scopes, got, c.want)
		}
	}
	w := newWorld(t, "", "")
	token := w.mintFor(MintRequest{Identity: ada, Task: &Task{ID: "t", Narrowed: true, Scopes: []string{"inference:small:call", "mcp:payroll:call"}}})
	w.allows(token, Service{TypeInference, "small"})
	for _, s := range []Service{warehouse, {TypeInference, "large"}, {TypeMCP, "payroll"}} {
		w.refuses(token, s, ErrDenied, "no grant")
	}
}

func TestNarrowingNeverWidens(t *testing.T) {
	names := []string{"a", "b", "a.b", "b.a", "a.a.b"}
	forms := slices.Concat(names, []string{"*", "a.*", "*.b", "a.a.*"})
	rapid.Check(t, func(t *rapid.T) {
		pick := func(from ...string) string { return rapid.SampledFrom(from).Draw(t, "part") }
		grants := []pattern{must(parsePattern(pick("*", "mcp://"+pick(forms...), "inference://"+pick(forms...))))}
		var scopes []string
		for range 3 {
			scopes = append(scopes, pick("mcp", "*", "m*")+":"+pick(append(forms, "a*", "*.*")...)+":"+pick("call", "*", "read"))
		}
		kept := narrow(grants, scopes)
		for _, kind := range []string{TypeMCP, TypeInference} {
			for _, name := range names {
				if s := (pattern{kind, name}); anyContains(kept, s) && (!anyContains(grants, s) || !identity.Covers(scopes, kind+":"+name+":call")) {
					t.Fatalf("%v under %v reaches %v", grants, scopes, s)
				}
			}
		}
	})
}
