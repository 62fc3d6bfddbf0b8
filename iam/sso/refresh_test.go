package sso_test

import (
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/iam/revocation"
	"github.com/trustmesh/trustmesh/iam/sso"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/logincookie"
	"github.com/trustmesh/trustmesh/registry"
)

var setups = map[string][]func(*world, *sso.Config){
	"oidc": nil, "service": {useService},
	"oidc without access tokens": {noAccessTokens}, "service without access tokens": {useService, noAccessTokens},
}

func TestARefreshKeepsTheSignInAndTakesTodaysGroups(t *testing.T) {
	for name, changes := range setups {
		t.Run(name, func(t *testing.T) {
			w := start(t, changes...)
			before := w.who(w.signIn())
			w.provider.with(func() { w.provider.user["groups"] = "sales" })
			w.pass(longestSignIn - time.Minute)
			answer := w.refreshCookies()
			if w.wantStatus(answer, http.StatusOK); strings.Contains(answer.Body.String(), "token") {
				t.Errorf("a script can read %s", answer.Body)
			}
			token := w.credential()
			after := w.who(token)
			if user := after.User.Claims; after.TokenID != before.TokenID || !user.AuthTime.Equal(before.User.Claims.AuthTime) ||
				user.Groups[0] != "sales" || user.Roles != nil || !after.Expires.Equal(user.AuthTime.Add(longestSignIn)) {
				t.Errorf("before: %+v %+v\nafter: %+v %+v", before, before.User, after, after.User)
			}
			w.pass(time.Minute)
			w.wantRefused(token, "sign-in")
			w.wantFailure(w.refreshCookies(), 401, "older than jwt_max_ttl_seconds")
		})
	}
}

func TestARefreshDoesNotUndoARevocation(t *testing.T) {
	for name, changes := range setups {
		t.Run(name, func(t *testing.T) {
			w := start(t, changes...)
			member := w.join(authority)
			w.meet(w.member, member)
			revoker := brokertest.Must(revocation.Open(t.Context(), member, filepath.Join(t.TempDir(), "revocations.db")))
			t.Cleanup(func() { _ = revoker.Close() })
			for _, kind := range []registry.RevocationKind{registry.RevokedUser, registry.RevokedToken} {
				w.pass(time.Second) // A sign-in after a revocation is a new one.
				entry := registry.Revocation{Kind: kind, Name: w.who(w.signIn()).TokenID}
				if kind == registry.RevokedUser {
					entry.Name, entry.IdP = "u-17", w.IdP()
				}
				w.wantStatus(w.refreshCookies(), http.StatusOK)
				_, known := w.member.Registry().Revocations()
				if err := revoker.Revoke(t.Context(), entry); err != nil {
					t.Fatal(err)
				}
				brokertest.Until(t, "the revocation arrives", func() bool {
					_, list := w.member.Registry().Revocations()
					return len(list) > len(known)
				})
				asked := w.provider.count("")
				if w.wantFailure(w.refreshCookies(), 401, "revoked"); w.provider.count("") != asked {
					t.Error("the provider was asked")
				}
				if !strings.Contains(name, "without") {
					w.wantRefused(w.credential(), "revoked")
				}
			}
		})
	}
}

func TestRefreshesThatAreRefused(t *testing.T) {
	w := start(t)
	w.wantFailure(w.refreshCookies(), 401, "no refresh token")
	w.signIn()
	for _, headers := range []http.Header{
		{"Sec-Fetch-Site": {"cross-site"}}, {"Sec-Fetch-Site": {"same-site"}, "Origin": {"https://blog.example.org"}}, {"Origin": {"null"}},
	} {
		r := w.request(http.MethodPost, refreshPath, "")
		headers["Cookie"], r.Header = r.Header["Cookie"], headers
		w.wantFailure(w.serve(w.Refresh, r), 403, "origin")
	}
	w.wantFailure(w.serve(w.Refresh, w.request(http.MethodGet, refreshPath, "")), 403, "POST")
	r := w.request(http.MethodPost, refreshPath, "{}")
	r.Header.Set("Sec-Fetch-Site", "same-site")
	r.Header.Set("Origin", "https://app.example.org")
	w.wantStatus(w.serve(w.Refresh, r), http.StatusOK)

	w.wantFailure(w.post(object{"refresh_token": 7}), 400, "wrong type")
	w.wantFailure(w.post(object{"refresh_token": strings.Repeat("x", 1<<20)}), 400, "the body must")
	parts := strings.Split(logincookie.ReadNamed(w.request(http.MethodPost, refreshPath, ""), "refresh_token"), "~")
	parts[2] = jws.Encode([]byte(strings.Replace(string(brokertest.Must(jws.Decode(parts[2]))), `"jti":"`, `"jti":"x`, 1)))
	w.wantFailure(w.post(object{"refresh_token": strings.Join(parts, "~")}), 401, "other data")

	w.provider.with(func() { w.provider.down = true })
	w.wantFailure(w.refreshCookies(), 503, "502")
	w.provider.with(func() { w.provider.down, w.provider.user["sub"], w.provider.userInfo["sub"] = false, "u-18", "u-18" })
	w.wantFailure(w.refreshCookies(), 401, "another user")
	w.wantFailure(w.refreshCookies(), 401, "invalid_grant")
}

func TestWithTrustOffEveryCredentialGoesToTheProvider(t *testing.T) {
	w := start(t, useService, func(w *world, _ *sso.Config) { w.settings.Disabled = true })
	token := w.signIn()
	if who := w.who(token); who.Source != "provider-token" {
		t.Errorf("the source is %s", who.Source)
	}
	w.provider.with(func() { clear(w.provider.live) })
	w.wantRefused(token, "401 at /is_token_valid")
}
