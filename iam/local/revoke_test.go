package local_test

import (
	"slices"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/iam/local"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

func TestEndingAUserEndsEveryCredential(t *testing.T) {
	each(t, func(w *world) {
		w.user("east", "clerk", `"roles":["reader"],"email":"clerk@example.org","password":"`+password+`"`)
		bystander := w.user("west", "bystander", `"roles":["reader"]`)
		const byID = `{"user_id":"clerk"}`
		current := password
		for _, c := range []struct{ operation, body, undo, undoBody, cause string }{
			{"disable-user", byID, "enable-user", byID, "revoked"},
			{"update-user", `{"user_id":"clerk","user":{"enabled":false}}`, "enable-user", byID, "revoked"},
			{"disable-workspace", `{"workspace_record":{"id":"east"}}`, "update-workspace", `{"workspace_record":{"id":"east","enabled":true}}`, "revoked"},
			{"reset-password", byID, "", "", "revoked"},
			{"delete-user", byID, "", "", "deleted"},
		} {
			key, token := w.key("clerk"), w.login("clerk", current)
			brokertest.Must(w.Attest(w.t.Context(), vouched("u1", "corp", "clerk@example.org"), nil))
			r := w.do(c.operation, "%s", c.body)
			w.wantRevoked("user clerk local", "user u1 corp")
			w.refused("auth failure", nobody, "login", `{"username":"clerk","password":%q}`, current)
			if c.undo != "" {
				w.refused("is disabled: enable it first", w.admin, "create-api-key", `{"key":{"user_id":"clerk","name":"k"}}`)
				w.do(c.undo, "%s", c.undoBody)
			}
			w.dead(key, "unknown API key")
			w.dead(token, c.cause)
			if c.operation == "reset-password" {
				current = r.get("temporary_password")
			}
		}
		w.signIn(bystander)
	})
}

func TestTheAuthoritysCalls(t *testing.T) {
	each(t, func(w *world) {
		key := w.user("default", "clerk", `"roles":["reader"],"email":"clerk@example.org"`)
		link := func(sub string) {
			brokertest.Must(w.Attest(w.t.Context(), vouched(sub, "corp", "clerk@example.org"), nil))
		}
		link("u1")
		for _, other := range []string{`{"sub":"clerk","idp":"corp"}`, `{"sub":"u1","idp":"other"}`, `{"sub":"a\u0000"}`} {
			w.want(w.do("revoke-user", "%s", other).get("subs"), "[]")
		}
		w.signIn(key)
		const theLink, theUser = "map[idp:corp sub:u1]", "map[idp:local sub:clerk]"
		for named, further := range map[string]string{
			`{"sub":"clerk"}`: theLink, `{"sub":"clerk","idp":"local"}`: theLink, `{"sub":"CLERK"}`: theUser + " " + theLink,
			`{"sub":"u1","idp":"corp"}`: theUser, `{"sub":"u1"}`: theUser,
		} {
			link("u1")
			key := w.key("clerk")
			w.want(w.do("revoke-user", "%s", named).get("subs"), "["+further+"]")
			w.dead(key, "unknown API key")
		}
		key = w.key("clerk")
		w.do("revoke-token", `{"token_id":%q}`, w.signIn(key).TokenID)
		w.dead(key, "unknown API key")
		w.wantRevoked()

		link("u2")
		w.do("update-user", `{"user_id":"clerk","user":{"email":"another@example.org"}}`)
		w.wantRevoked("user u2 corp")
	})
}

func TestARevocationOutlastsAnOutageAndARestart(t *testing.T) {
	w := onSQLite(t)
	key := w.user("default", "clerk", `"roles":["reader"]`)
	w.meshAway.Store(true)
	w.refused("fault: the change is stored", w.admin, "delete-user", `{"user_id":"clerk"}`)
	w.dead(key, "unknown API key")
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	w.meshAway.Store(false)
	w.pass(time.Minute)
	w.open(local.Config{BootstrapToken: adminKey})
	brokertest.Until(t, "the mesh hears of it", func() bool { return slices.Contains(w.takeRevoked(), "user clerk local") })
	db := w.db()
	brokertest.Until(t, "the outbox is empty", func() bool {
		var n int
		return db.Read.QueryRow("SELECT count(*) FROM iam_outbox").Scan(&n) == nil && n == 0
	})
}

// Under RBAC or Cedar this regime never attests the caller.
func TestAKeyEndsWithTheSignInThatMadeIt(t *testing.T) {
	w := onSQLite(t)
	w.user("default", "clerk", `"email":"clerk@example.org"`)
	key := w.as(vouched("u1", "corp", "clerk@example.org"), "create-api-key", `{"self":true,"key":{"name":"mine"}}`).get("api_key_plaintext")
	w.signIn(key)
	w.want(w.do("revoke-user", `{"sub":"u1","idp":"corp"}`).get("subs"), "[map[idp:local sub:clerk]]")
	w.dead(key, "unknown API key")
}
