package local_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/iamtest"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

func TestConformance(t *testing.T) {
	each(t, func(w *world) {
		key := w.user("default", "clerk", `"roles":["reader"],"email":"clerk@example.org","password":"`+password+`"`)
		outsider := iamtest.Caller{Credential: w.user("east", "outsider", `"roles":["writer"]`)}
		disabled := w.user("default", "gone", `"roles":["reader"]`)
		w.do("disable-user", `{"user_id":"gone"}`)
		for name, allowed := range map[string]iamtest.Caller{
			"API key": {Credential: key}, "login": {Credential: w.login("clerk", password)}, "single sign-on": {User: vouched("u1", "https://idp.test", "clerk@example.org").User},
		} {
			w.t.Run(name, func(t *testing.T) {
				iamtest.Run(t, iamtest.Fixture{
					Regime: w.Regime, Agent: billing, Forbidden: iam.Resource{Workspace: "east", Flow: "vault"}, Allowed: allowed, Denied: outsider, Refused: []string{disabled},
				})
			})
		}
	})
}

func TestWhatEachRoleHolds(t *testing.T) {
	w := onSQLite(t)
	const reader = "agent mcp agents:read tasks:read keys:self"
	const limited = reader + " tasks:all keys:admin users:read users:write users:admin"
	const all = limited + " workspaces:admin iam:admin trust:read trust:admin audit:read metrics:read"
	for i, c := range []struct{ fields, home, elsewhere, system string }{
		{`"roles":[]`, "", "", ""},
		{`"roles":["reader"]`, reader, "", "keys:self"},
		{`"roles":["writer"]`, reader + " tasks:all", "", "keys:self"},
		{`"roles":["admin"],"own_workspace_only":true`, limited, "", "keys:self keys:admin users:read users:write users:admin"},
		{`"roles":["admin"]`, all, all, all},
	} {
		who := w.signIn(w.user("east", fmt.Sprint("user", i), c.fields))
		for resource, want := range map[iam.Resource]string{{Workspace: "east"}: c.home, billing: c.elsewhere, {Flow: "billing"}: c.elsewhere, {}: c.system} {
			held := slices.DeleteFunc(strings.Fields(all), func(capability string) bool {
				return !w.allowed(who, iam.Check{Capability: iam.Capability(capability), Resource: resource, Parameters: map[string]string{"workspace": "east"}})
			})
			if got := strings.Join(held, " "); got != want {
				t.Errorf("%s on %+v holds %q, want %q", c.fields, resource, got, want)
			}
		}
	}
}

// Each case is put to Authorise as the gateway would, and to Manage as if that had said yes.
func TestALimitedAdminGainsNothing(t *testing.T) {
	each(t, func(w *world) {
		limited := w.signIn(w.user("east", "limited", `"roles":["admin"],"own_workspace_only":true`))
		boss := w.signIn(w.user("east", "boss", `"roles":["admin"]`))
		clerk := w.signIn(w.user("east", "clerk", `"roles":["reader"]`))
		outsider := w.signIn(w.user("west", "outsider", `"roles":["reader"]`))
		for _, c := range []struct {
			allow                       bool
			capability                  iam.Capability
			operation, parameters, body string
		}{
			{false, iam.CapUsersAdmin, "create-user", "roles=reader,admin", `{"user":{"username":"a","roles":["reader","admin"]}}`},
			{false, iam.CapUsersWrite, "create-user", "workspace=west", `{"workspace":"west","user":{"username":"a"}}`},
			{false, iam.CapUsersAdmin, "update-user", "user_id=limited own_workspace_only=false", `{"user_id":"limited","user":{"own_workspace_only":false}}`},
			{false, iam.CapUsersAdmin, "update-user", "user_id=clerk roles=admin", `{"user_id":"clerk","user":{"roles":["admin"]}}`},
			{false, iam.CapUsersAdmin, "update-user", "user_id=boss own_workspace_only=true", `{"user_id":"boss","user":{"own_workspace_only":true}}`},
			{false, iam.CapUsersWrite, "update-user", "user_id=boss", `{"user_id":"boss","user":{"email":"mine@example.org"}}`},
			{false, iam.CapUsersWrite, "disable-user", "user_id=BOSS", `{"user_id":"BOSS"}`},
			{false, iam.CapUsersWrite, "delete-user", "user_id=outsider workspace=east", `{"user_id":"outsider","workspace":"east"}`},
			{false, iam.CapUsersAdmin, "reset-password", "user_id=boss", `{"user_id":"boss"}`},
			{false, iam.CapKeysAdmin, "create-api-key", "user_id=boss", `{"key":{"user_id":"boss","name":"k"}}`},
			{false, iam.CapKeysAdmin, "revoke-api-key", "key_id=" + boss.TokenID, `{"key_id":"` + boss.TokenID + `"}`},
			{false, iam.CapKeysAdmin, "revoke-api-key", "user_id=clerk key_id=" + outsider.TokenID, `{"user_id":"clerk","key_id":"` + outsider.TokenID + `"}`},
			{false, iam.CapKeysAdmin, "revoke-api-key", "key_id=unknown", `{"key_id":"unknown"}`},
			{false, iam.CapUsersRead, "get-user", "user_id=outsider", `{"user_id":"outsider"}`},
			{false, iam.CapUsersRead, "get-user", "user_id=unknown", `{"user_id":"unknown"}`},
			{false, iam.CapUsersRead, "list-users", "workspace=west", `{"workspace":"west"}`},
			{false, iam.CapWorkspacesAdmin, "create-workspace", "workspace=north", `{"workspace_record":{"id":"north"}}`},
			{false, iam.CapIAMAdmin, "rotate-signing-key", "", `{}`},
			{true, iam.CapUsersRead, "get-user", "user_id=boss", `{"user_id":"boss"}`},
			{true, iam.CapUsersAdmin, "create-user", "roles=admin own_workspace_only=true", `{"user":{"username":"deputy","roles":["admin"],"own_workspace_only":true}}`},
			{true, iam.CapUsersAdmin, "update-user", "user_id=clerk roles=writer", `{"user_id":"clerk","user":{"roles":["writer"]}}`},
			{true, iam.CapKeysAdmin, "revoke-api-key", "key_id=" + clerk.TokenID, `{"key_id":"` + clerk.TokenID + `"}`},
			{true, iam.CapUsersRead, "list-users", "", `{}`},
		} {
			check := iam.Check{Capability: c.capability, Parameters: map[string]string{"operation": c.operation}}
			for _, pair := range strings.Fields(c.parameters) {
				name, value, _ := strings.Cut(pair, "=")
				check.Parameters[name] = value
			}
			allowed := w.allowed(limited, check)
			if _, err := w.try(limited, c.operation, "%s", c.body); allowed != c.allow || c.allow && err != nil || !c.allow && !errors.Is(err, iam.ErrDenied) {
				w.t.Errorf("%s %s: Authorise says %t, and Manage %v", c.operation, c.body, allowed, err)
			}
		}
		w.want(w.as(limited, "list-users", "").get("users.id"), "boss clerk deputy limited")
		w.do("update-user", `{"user_id":"boss","user":{"roles":["reader"]}}`)
		w.refused("lacks users:write", boss, "update-user", `{"user_id":"boss","user":{"roles":["admin"]}}`)
	})
}

func TestAttestGrantsNoMoreThanIsHeldAndReadsOnly(t *testing.T) {
	w := onSQLite(t)
	key := w.user("default", "clerk", `"roles":["reader"],"email":"clerk@example.org"`)
	changes := w.query("SELECT changes FROM iam_state")
	clerk := w.signIn(key)
	claims := brokertest.Must(w.Attest(t.Context(), clerk, []iam.Resource{billing, {Workspace: "east", Flow: "vault"}, {Workspace: "default", Flow: "*"}}))
	w.want(fmt.Sprint(claims), "{clerk local clerk clerk@example.org [reader] [] [agent:billing:delegate] default 2030-01-02 03:04:05.678 +0000 UTC}")
	w.want(fmt.Sprint(brokertest.Must(w.Authorise(t.Context(), clerk, iam.Check{Capability: iam.CapAgent, Resource: billing}))), "{true 60}")

	many := slices.Repeat([]iam.Resource{billing}, 201)
	w.want(fmt.Sprint(brokertest.Must(w.Attest(t.Context(), w.admin, many)).Scopes), "[agent:*:delegate]")
	w.want(fmt.Sprint(len(brokertest.Must(w.Attest(t.Context(), clerk, many)).Scopes)), "201")
	brokertest.Must(w.Attest(t.Context(), clerk, slices.Repeat(many, 10)))
	w.log.Await(t, "more agents than a token can list", "")
	w.want(w.query("SELECT changes FROM iam_state"), changes)
}

func TestSomeoneVouchedForIsTheUserWithTheirEmail(t *testing.T) {
	each(t, func(w *world) {
		w.user("default", "kim", `"roles":["reader"],"email":"kim@example.org"`)
		w.user("default", "no-email", `"roles":["admin"]`)
		kim := vouched("u1", "https://idp.test", "Kim@Example.org")
		claims := brokertest.Must(w.Attest(w.t.Context(), kim, []iam.Resource{billing}))
		w.want(fmt.Sprintln(claims.Subject, claims.IdP, claims.Roles, claims.Workspace, claims.Scopes), "u1 https://idp.test [reader] default [agent:billing:delegate]\n")
		w.want(w.as(kim, "whoami", "").get("user.id"), "kim")
		w.refused("not supported", kim, "logout", "")
		w.refused("change the password there", kim, "change-password", `{"new_password":%q}`, password)

		pretender := vouched("admin", "local", "kim@example.org")
		pretender.User.SignedInAt = "web"
		for _, who := range []iam.Identity{vouched("admin", "https://idp.test", ""), vouched("kim", "https://idp.test", "\u212aim@example.org"), vouched("u2", "", "\x00"), pretender} {
			if _, err := w.Attest(w.t.Context(), who, nil); !errors.Is(err, iam.ErrDenied) || w.allowed(who, iam.Check{Capability: iam.CapAgent, Resource: billing}) {
				w.t.Errorf("%+v gets something: %v", who.User, err)
			}
		}

		// Under another authoriser, the gateway's yes is enough.
		w.as(vouched("kim", "local", ""), "create-user", `{"user":{"username":"by-kim"}}`)
		w.want(w.as(vouched("kim", "local", ""), "create-api-key", `{"self":true,"key":{"name":"k"}}`).get("api_key.user_id"), "kim")
		stranger := vouched("u3", "https://idp.test", "stranger@example.org")
		w.as(stranger, "delete-user", `{"user_id":"by-kim"}`)
		w.want(w.as(stranger, "whoami", "").get("user.id"), "u3")
		w.refused("not-found: API keys belong to local users", stranger, "list-api-keys", `{"self":true}`)
		w.refused("access denied: keys:self", stranger, "list-api-keys", `{"self":true,"user_id":"kim"}`)
	})
}

func TestExplain(t *testing.T) {
	w := onSQLite(t)
	w.user("east", "clerk", `"roles":["reader"],"email":"clerk@example.org"`)
	w.user("east", "gone", `"roles":["reader"]`)
	w.do("disable-user", `{"user_id":"gone"}`)
	brokertest.Must(w.Attest(t.Context(), vouched("u1", "corp", "clerk@example.org"), nil))
	for _, c := range [][5]string{
		{`"sub":"clerk"`, "agent", "east", "true", "the local user clerk, of the workspace east, with the roles [reader]"},
		{`"sub":"clerk"`, "agent", "west", "false", "only in the workspace east"},
		{`"sub":"clerk"`, "tasks:all", "east", "false", "needs the role writer or admin"},
		{`"sub":"clerk"`, "audit:read", "", "false", "only for an admin"},
		{`"sub":"gone"`, "agent", "east", "false", "is disabled"},
		{`"sub":"u9","idp":"corp","email":"clerk@example.org"`, "agent", "east", "true", "the local user clerk"},
		{`"sub":"u1"`, "agent", "east", "true", "the local user clerk"},
		{`"sub":"admin","idp":"corp"`, "agent", "east", "false", "verified email"},
	} {
		r := w.do("explain", `{"user":{%s},"capability":%q,"resource":{"workspace":%q}}`, c[0], c[1], c[2])
		if r.get("allow") != c[3] || !strings.Contains(r.get("reasons"), c[4]) {
			t.Errorf("%q: %v", c, r)
		}
	}
}
