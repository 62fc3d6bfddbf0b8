package local_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/local"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

func TestLoginTokens(t *testing.T) {
	each(t, func(w *world) {
		w.user("east", "clerk", `"roles":["reader"],"password":"caf\u00e9 au lait"`)
		if hash := w.query("SELECT password_hash FROM iam_users WHERE id = 'clerk'"); !strings.HasPrefix(hash, "$argon2id$") {
			w.t.Errorf("the stored password is %q", hash)
		}
		answer := w.as(nobody, "login", `{"username":"CLERK","password":"cafe\u0301 au lait","workspace":"east"}`)
		w.want(answer.get("jwt_expires"), "2030-01-02T04:04:05Z")
		token, pem := answer.get("jwt"), w.do("get-signing-key-public", "").get("signing_key_public")
		claims := jwt.MapClaims{}
		parsed := brokertest.Must(jwt.ParseWithClaims(token, claims, func(*jwt.Token) (any, error) { return jwt.ParseEdPublicKeyFromPEM([]byte(pem)) }, jwt.WithoutClaimsValidation()))
		w.want(fmt.Sprint(slices.Sorted(maps.Keys(claims))), "[auth_time_ms epoch exp iat iss jti sub workspace]")

		claims["sub"] = "admin"
		for method, key := range map[jwt.SigningMethod]any{jwt.SigningMethodHS256: []byte(pem), jwt.SigningMethodNone: jwt.UnsafeAllowNoneSignatureType} {
			forged := jwt.NewWithClaims(method, claims)
			forged.Header["kid"] = parsed.Header["kid"]
			w.dead(brokertest.Must(forged.SignedString(key)), "signature is wrong")
		}
		w.dead(brokertest.Must(parsed.SigningString())+token[strings.LastIndex(token, "."):], "signature is wrong")
		if _, err := w.Authenticate(w.t.Context(), "eyJhbGciOiJSUzI1NiIsImtpZCI6IjEifQ.e30.c2ln"); !errors.Is(err, iam.ErrAuthFailure) || errors.Is(err, iam.ErrFinal) {
			w.t.Errorf("a provider's token must go on to the provider: %v", err)
		}

		if w.do("rotate-signing-key", "").get("signing_key_public") == pem {
			w.t.Error("the key did not change")
		}
		w.want(w.query("SELECT count(*) FROM iam_signing_keys WHERE seed <> ''"), "1")
		second := w.login("clerk", "café au lait")
		w.as(w.signIn(second), "logout", "")
		w.want(fmt.Sprint(len(w.takeRevoked())), "1")
		w.pass(59 * time.Minute)
		w.Regime = w.open(local.Config{BootstrapToken: adminKey})
		w.dead(second, "logged out")
		who := w.signIn(token)
		w.want(fmt.Sprintln(who.TokenID, who.Workspace, brokertest.Must(w.Attest(w.t.Context(), who, nil)).AuthTime), fmt.Sprintln(claims["jti"], "east", start))
		w.pass(time.Minute - time.Millisecond)
		w.dead(token, "expired")
		w.pass(time.Millisecond)
		w.dead(token, "retired too long ago")
	})
}

func TestChangePassword(t *testing.T) {
	w := onSQLite(t)
	w.refused("auth failure: wrong password", nobody, "login", `{"username":"admin","password":""}`)
	w.do("change-password", `{"new_password":%q}`, password)
	w.refused("auth failure: wrong password", w.admin, "change-password", `{"new_password":"without the old one"}`)
	w.refused("auth failure: the user admin is in another workspace", nobody, "login", `{"username":"admin","password":%q,"workspace":"east"}`, password)

	w.user("default", "clerk", `"roles":["reader"]`)
	temporary := w.do("reset-password", `{"user_id":"clerk"}`).get("temporary_password")
	answer := w.as(nobody, "login", `{"username":"clerk","password":%q}`, temporary)
	w.want(answer.get("must_change_password"), "true")
	mine, other := answer.get("jwt"), w.login("clerk", temporary)
	clerk := w.signIn(mine)
	w.refused("weak-password", clerk, "change-password", `{"current_password":%q,"new_password":"short"}`, temporary)
	w.refused("access denied", clerk, "change-password", `{"user_id":"admin","password":%q,"new_password":"a new password"}`, password)
	w.as(clerk, "change-password", `{"current_password":%q,"new_password":"a new password"}`, temporary)
	w.dead(other, "revoked")
	w.want(w.as(w.signIn(mine), "whoami", "").get("user.must_change_password"), "false")
	w.login("clerk", "a new password")
	w.do("revoke-user", `{"sub":"clerk"}`)
	w.dead(mine, "revoked")
}

func TestGuessesAreThrottledAlikeForKnownAndUnknownUsers(t *testing.T) {
	w := onSQLite(t)
	w.do("change-password", `{"new_password":%q}`, password)
	for _, name := range []string{"admin", "unknown"} {
		w.want(fmt.Sprint(together(30, func(i int) error {
			_, err := w.try(nobody, "login", `{"username":%q,"password":"guess","remote":"192.0.2.%d"}`, []string{name, strings.ToUpper(name)}[i%2], i)
			return err
		})), "map[auth failure:10 rate-limited:20]")
	}
	w.refused("rate-limited: too many failed logins", nobody, "login", `{"username":"admin","password":%q}`, password)
	w.refused("rate-limited", w.admin, "change-password", `{"current_password":%q,"new_password":"a new password"}`, password)
	w.pass(30 * time.Second)
	w.login("admin", password)
	w.login("admin", password) // One attempt was forgiven, and a right one does not use it up.
}
