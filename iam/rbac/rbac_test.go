package rbac_test

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/iamtest"
	"github.com/trustmesh/trustmesh/iam/rbac"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/routines"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // The command line is parsed later, and wins.
	goleak.VerifyTestMain(m)
}

const home = "https://idp.test"

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func sample() rbac.Config {
	return rbac.Config{
		RolesFile: "testdata/roles.yaml", UsersFile: "testdata/users.yaml", Gateway: "web", HomeIdP: home,
		ClaimRoles: map[string][]string{"finance": {"clerk"}, "Site Ops": {"reader"}},
	}
}

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := errors.Join(os.WriteFile(path+".new", []byte(text), 0o600), os.Rename(path+".new", path)); err != nil {
		t.Fatal(err)
	}
}

func files(t *testing.T, roles, users string) rbac.Config {
	dir := t.TempDir()
	cfg := rbac.Config{RolesFile: filepath.Join(dir, "roles.yaml"), UsersFile: filepath.Join(dir, "users.yaml"), Gateway: "web", HomeIdP: home}
	write(t, cfg.RolesFile, roles)
	write(t, cfg.UsersFile, users)
	return cfg
}

func open(t *testing.T, cfg rbac.Config) *rbac.Regime {
	t.Helper()
	regime, err := rbac.Open(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(regime.Close)
	return regime
}

func user(idp, sub, email string, roles ...string) iam.User {
	return iam.User{Claims: identity.Claims{IdP: idp, Subject: sub, Email: email, Roles: roles}}
}

func signedIn(gateway string, u iam.User) iam.User {
	u.SignedInAt = gateway
	return u
}

func rolesOf(t *testing.T, regime iam.Regime, u iam.User) string {
	return strings.Join(must(regime.Attest(t.Context(), iam.Identity{User: &u}, nil)).Roles, " ")
}

func use(agent string) iam.Check {
	return iam.Check{Capability: iam.CapAgent, Resource: iam.Resource{Workspace: "default", Flow: agent}}
}

func explain(t *testing.T, regime iam.Regime, u iam.User, check iam.Check) (answer iam.Explanation) {
	t.Helper()
	body := must(json.Marshal(iam.Question{User: u.Claims, Check: check}))
	if err := json.Unmarshal(must(regime.Manage(t.Context(), iam.Identity{}, "explain", body)), &answer); err != nil {
		t.Fatal(err)
	}
	return answer
}

func TestConformance(t *testing.T) {
	iamtest.Run(t, iamtest.Fixture{
		Regime: open(t, sample()), Agent: use("bill_eu").Resource, Forbidden: use("payroll").Resource,
		Allowed: iamtest.Caller{User: new(user(home, "u1", "payables@example.org"))}, Denied: iamtest.Caller{User: new(user(home, "u2", ""))},
	})
}

func TestABadQuestionIsRefused(t *testing.T) {
	regime := open(t, sample())
	for _, body := range []string{``, `[]`, `{"capability":"agent"}`, `{"user":{"sub":"u1"}}`, `{"user":"u1","capability":"agent"}`} {
		_, err := regime.Manage(t.Context(), iam.Identity{}, "explain", json.RawMessage(body))
		if refusal, ok := errors.AsType[*iam.Error](err); !ok || refusal.Type != iam.InvalidArgument {
			t.Errorf("%s: got %v", body, err)
		}
	}
}

func TestWhoHoldsWhichRoles(t *testing.T) {
	regime := open(t, sample())
	for name, c := range map[string]struct {
		user iam.User
		want string
	}{
		"a gateway's entry adds to the general one":  {user(home, "u1", "PAYABLES@example.org"), "clerk reader"},
		"another gateway's entry does not":           {user(home, "u1", "audit@example.org"), "reader"},
		"an email holds at any provider":             {user("local", "u1", "audit@example.org"), "reader"},
		"an email tied to its provider":              {user(home, "u1", "kay@example.org"), "chief"},
		"that email at another provider":             {user("local", "u1", "kay@example.org"), ""},
		"a Kelvin sign is no k":                      {user(home, "u1", "\u212aay@example.org"), ""},
		"a sub that equals an unverified email":      {user(home, "payables@example.org", ""), ""},
		"an id at the home provider":                 {user(home, "U-007", ""), "chief"},
		"an id in another case":                      {user(home, "u-007", ""), ""},
		"the same id from another provider":          {user("https://other.test", "U-007", ""), ""},
		"an email that equals an id":                 {user(home, "u1", "U-007"), ""},
		"an id with its provider":                    {user("local", "root", ""), "admin"},
		"that id at the home provider":               {user(home, "root", ""), ""},
		"an id with an @":                            {user(home, "abc@clients", ""), "clerk"},
		"the label of that entry":                    {user(home, "batch", ""), ""},
		"an id that spells a gateway's entry":        {user(home, "ops:audit@example.org", "ops:audit@example.org"), ""},
		"a local user's own roles":                   {user("local", "u1", "", "admin"), ""},
		"a token's roles, if they still exist":       {signedIn("ops", user(home, "u1", "", "chief", "gone")), "chief"},
		"a token's role for the gateway that minted": {signedIn("ops", user(home, "u1", "audit@example.org", "admin", "clerk")), "clerk reader"},
		"such a role that is also general":           {signedIn("ops", user(home, "u1", "payables@example.org", "admin", "clerk")), "clerk reader"},
	} {
		if got := rolesOf(t, regime, c.user); got != c.want {
			t.Errorf("%s: got the roles %q, want %q", name, got, c.want)
		}
	}
}

func TestDefaultRolesAreForThoseWithNothingElse(t *testing.T) {
	cfg := sample()
	cfg.DefaultRoles = []string{"reader"}
	regime := open(t, cfg)
	for email, want := range map[string]string{"new@example.org": "reader", "kay@example.org": "chief", "locked@example.org": ""} {
		if got := rolesOf(t, regime, user(home, "u1", email)); got != want {
			t.Errorf("%s: got the roles %q, want %q", email, got, want)
		}
	}
	if must(regime.Authorise(t.Context(), iam.Identity{Handle: "u1"}, iam.Check{Capability: "tool:artifact:load"})).Allow {
		t.Error("a caller whom nobody described got a default role")
	}
}

func TestRolesFromTheProvidersClaims(t *testing.T) {
	for _, c := range []struct{ key, provider, groups, want string }{
		{"groups", `{"groups":["other",7,null,{"finance":1},"finance"]}`, "", "clerk"},
		{"groups", `{"groups":"Site Ops"}`, "", "reader"},
		{"groups", `{"groups":["Finance"]}`, "", ""},
		{"groups", `{"groups":{"finance":true}}`, "", ""},
		{"groups", `{"groups":[]}`, "finance", ""},
		{"groups", `{"_claim_names":{"groups":"finance"}}`, "", ""},
		{"", ``, "finance", "clerk"},
		{"roles", `{}`, "finance", ""},
		{"scp", `{"scp":"read finance"}`, "", "clerk"},
		{"realm_access.roles", `{"realm_access":{"roles":["finance"]}}`, "", "clerk"},
		{"realm_access.roles", `{"realm_access":["finance"],"roles":["finance"]}`, "", ""},
		{"https://acme.test/roles", `{"https://acme.test/roles":["finance","Site Ops"]}`, "", "clerk reader"},
		{"resource_access.mesh.acme.roles", `{"resource_access":{"mesh.acme":{"roles":["finance"]}}}`, "", "clerk"},
	} {
		cfg, u := sample(), user(home, "u1", "")
		cfg.ClaimKey, u.Provider, u.Claims.Groups = c.key, json.RawMessage(c.provider), strings.Fields(c.groups)
		if got := rolesOf(t, open(t, cfg), u); got != c.want {
			t.Errorf("%q in %s: got the roles %q, want %q", c.key, c.provider, got, c.want)
		}
	}
}

func TestDecisionsAndTheirReasons(t *testing.T) {
	regime := open(t, sample())
	kay, auditor := user(home, "u1", "kay@example.org"), user(home, "u2", "audit@example.org")
	member := user(home, "u3", "")
	member.Claims.Groups = []string{"finance"}
	for _, c := range []struct {
		user   iam.User
		check  iam.Check
		allow  bool
		reason string
	}{
		{kay, use("bill_eu"), true, `The entry "kay@example.org" (testdata/users.yaml:3) gives the roles ["chief"]`},
		{kay, use("bill_eu"), true, `The role "chief" inherits "clerk", which has the scope "agent:bill_*:delegate", which covers it`},
		{kay, use("billing"), false, `has the scope "agent:bill_*:delegate", which is the nearest`},
		{kay, use("bill_eu:x"), false, `Any of the roles ["admin"] would allow it`},
		{kay, iam.Check{Capability: iam.CapAgent}, false, `This needs the scope "agent"`},
		{kay, iam.Check{Capability: iam.CapAuditRead}, true, `The role "chief" has the scope "audit:read"`},
		{kay, iam.Check{Capability: iam.CapTasksRead}, true, "whoever may use an agent may read their own tasks"},
		{kay, iam.Check{Capability: iam.CapTasksAll}, false, "No scope of those roles covers it"},
		{auditor, iam.Check{Capability: iam.CapTasksRead}, false, `is for the gateway "ops", and this is "web"`},
		{member, use("bill_eu"), true, `The value "finance" of the claim "groups" gives the roles ["clerk"]`},
		{user(home, "kay@example.org", ""), use("bill_eu"), false, "matches only a verified email"},
		{user(home, "u-007", ""), use("bill_eu"), false, "differs in case"},
		{user("local", "U-007", ""), use("bill_eu"), false, `is for a user of "https://idp.test", and this one is of "local"`},
		{user("local", "u4", "", "admin"), use("bill_eu"), false, `The roles ["admin"] in the question do not count`},
	} {
		decision, answer := must(regime.Authorise(t.Context(), iam.Identity{User: &c.user}, c.check)), explain(t, regime, c.user, c.check)
		if decision.Allow != c.allow || answer.Allow != c.allow || !strings.Contains(strings.Join(answer.Reasons, "\n"), c.reason) {
			t.Errorf("%v doing %v: got %v and %v, want %t because %s", c.user.Claims, c.check, decision, answer, c.allow, c.reason)
		}
	}
}

func TestABrokenFileStopsAStartWithItsLine(t *testing.T) {
	const roles, users = "roles:\n  clerk: {scopes: [a]}\n", "users: {}\n"
	for _, c := range []struct{ roles, users, want string }{
		{"# nothing yet\n", users, "roles.yaml:1: the file is empty"},
		{roles, "", "users.yaml:1: the file is empty"},
		{roles + "  a:\n    inherits:\n      - clerk\n      - clark\n", users, `roles.yaml:6: unknown role "clark": the nearest in the roles file is "clerk"`},
		{roles + "  a: {inherits: [b]}\n  b: {inherits: [clerk, c]}\n  c: {inherits: [b]}\n", users, "roles.yaml:5: roles inherit in a cycle, b → c → b"},
		{roles + "  a: {inherits: [a]}\n", users, "roles.yaml:3: roles inherit in a cycle, a → a"},
		{roles + "  a: {scope: [a]}\n", users, `roles.yaml:3: unknown key "scope"`},
		{roles + "  a: {scopes: x}\n", users, "roles.yaml:3: scopes must be a list"},
		{roles + "  a:\n    scopes:\n      - x, y\n", users, `roles.yaml:5: "x, y" is not a scope`},
		{roles + "  a: {scopes: [“x”]}\n", users, `roles.yaml:3: "\u201cx\u201d" is not a scope`},
		{roles + "  clerk: {}\n", users, `roles.yaml:3: the key "clerk" is repeated`},
		{roles + "  \"a \": {}\n", users, `roles.yaml:3: the role name "a " is empty, or has`},
		{users, users, `roles.yaml:1: unknown key "users"`},
		{roles, "users:\n  u1:\n    roles: [Clerk]\n", `users.yaml:3: unknown role "Clerk"`},
		{roles, "users:\n  A@x.test: {}\n  a@x.test: {}\n", `users.yaml:3: "a@x.test" is the same user as "A@x.test" on line 2`},
		{roles, "users:\n  a\u200b@x.test: {}\n", `users.yaml:2: "a\u200b@x.test" is empty, or has an invisible character`},
		{roles, "users:\n  \"*@x.test\": {}\n", `users.yaml:2: "*@x.test" is a pattern`},
		{roles, "gateway_specific_identities:\n  a@x.test: {}\n", `users.yaml:2: "a@x.test" must be a gateway's id, a colon and a user`},
		{roles, "gateway_specific_identities:\n  \":a@x.test\": {}\n", `users.yaml:2: ":a@x.test" must be a gateway's id`},
	} {
		if _, err := rbac.Open(files(t, c.roles, c.users)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}

func TestReloadKeepsTheLastGoodPair(t *testing.T) {
	cfg := files(t, "roles: {a: {scopes: [audit:read]}}", "users: {u1: {roles: [a]}}")
	cfg.Poll = time.Millisecond
	regime, u := open(t, cfg), user(home, "u1", "")
	waitFor := func(reason string, allow bool) {
		t.Helper()
		for deadline := time.Now().Add(time.Minute); ; routines.Sleep(t.Context(), cfg.Poll) {
			answer := explain(t, regime, u, iam.Check{Capability: iam.CapAuditRead})
			if strings.Contains(fmt.Sprint(answer.Reasons), reason) && answer.Allow == allow {
				return
			} else if time.Now().After(deadline) {
				t.Fatalf("got %v, want %t because %s", answer, allow, reason)
			}
		}
	}
	write(t, cfg.RolesFile, "roles: {b: {}}")
	waitFor(`users.yaml:1: unknown role "a"`, true)
	if got := rolesOf(t, regime, u); got != "a" {
		t.Errorf("with a broken pair the roles are %q", got)
	}
	write(t, cfg.UsersFile, "users: {u1: {roles: [b]}}")
	waitFor(`gives the roles ["b"]`, false)
}

// The model is the transitive closure, worked out another way.
func TestInheritanceMatchesAModel(t *testing.T) {
	cfg := files(t, "", "users: {u1: {roles: [r0]}}")
	rapid.Check(t, func(rt *rapid.T) {
		const n = 6
		var reach [n][n]bool
		for range rapid.IntRange(0, 7).Draw(rt, "links") {
			reach[rapid.IntRange(0, n-1).Draw(rt, "heir")][rapid.IntRange(0, n-1).Draw(rt, "parent")] = true
		}
		text := "roles:\n"
		for i := range n {
			var parents []string
			for j := range n {
				if reach[i][j] {
					parents = append(parents, fmt.Sprint("r", j))
				}
			}
			text += fmt.Sprintf("  r%d: {scopes: [s%[1]d], inherits: [%s]}\n", i, strings.Join(parents, ", "))
		}
		for k := range n {
			for ij := range n * n {
				reach[ij/n][ij%n] = reach[ij/n][ij%n] || reach[ij/n][k] && reach[k][ij%n]
			}
		}
		cyclic, want := false, []string(nil)
		for i := range n {
			if cyclic = cyclic || reach[i][i]; i == 0 || reach[0][i] {
				want = append(want, fmt.Sprint("s", i))
			}
		}
		write(t, cfg.RolesFile, text)
		regime, err := rbac.Open(cfg)
		if (err != nil) != cyclic {
			rt.Fatalf("a cycle: %t, but the error is %v", cyclic, err)
		} else if cyclic {
			return
		}
		defer regime.Close()
		if got := must(regime.Attest(t.Context(), iam.Identity{User: new(user(home, "u1", ""))}, nil)).Scopes; !slices.Equal(got, want) {
			rt.Fatalf("got the scopes %v, want %v", got, want)
		}
	})
}
