package sso_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/oauth2"

	"github.com/trustmesh/trustmesh/iam/sso"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

func TestSignInGivesAnAccessTokenThatAnotherGatewayChecksAlone(t *testing.T) {
	w := start(t)
	answer := w.callBack(w.visitProvider(nil))
	if w.wantStatus(answer, http.StatusFound); answer.Header().Get("Location") != "/console" {
		t.Errorf("the browser goes to %s", answer.Header().Get("Location"))
	}
	for _, cookie := range setCookies(answer) {
		if !cookie.HttpOnly || !cookie.Secure || cookie.SameSite != http.SameSiteLaxMode && cookie.SameSite != http.SameSiteStrictMode {
			t.Errorf("the cookie %s lacks an attribute", cookie.Name)
		}
	}
	if sent := w.request(http.MethodGet, "/a2a/billing", "").Cookies(); len(sent) != 1 || sent[0].Name != "access_token" {
		t.Errorf("an ordinary request carries %v", sent)
	}
	token, claims := w.credential(), jwt.MapClaims{}
	if _, err := jwt.ParseWithClaims(token, claims, func(*jwt.Token) (any, error) { return w.member.Keys().Current().Public().ECDSA(), nil }); err != nil {
		t.Fatal(err)
	}
	for name, want := range (object{"sub": "u-17", "sam_user_id": "u-17", "provider": "oidc", "task_id": "", "scopes": nil, "jti": w.events[0].TokenID}) {
		if claims[name] != want {
			t.Errorf("the claim %s is %v, want %v", name, claims[name], want)
		}
	}

	second, asked := w.join(mobile), w.provider.count("")
	w.SignOn = w.open(second, sso.Config{})
	who := w.who(token)
	want := identity.Claims{
		Subject: "u-17", IdP: w.provider.URL, Name: "Payables", Email: "payables@example.org",
		Roles: []string{"clerk"}, Groups: []string{"finance"}, AuthTime: w.events[0].User.AuthTime,
	}
	if !reflect.DeepEqual(who.User.Claims, want) || who.User.SignedInAt != "web" || w.provider.count("") != asked {
		t.Errorf("got %+v after %d calls to the provider, want %+v", who.User, w.provider.count("")-asked, want)
	}
	w.wantStatus(w.serve(w.Login, w.request(http.MethodGet, loginPath, "")), http.StatusNotImplemented)
}

func TestAnyReplicaTakesTheCallback(t *testing.T) {
	w := start(t)
	back, replica := w.visitProvider(url.Values{"redirect_uri": {"https://app.example.org/home"}}), w.join(web)
	w.SignOn = w.open(replica, w.config())
	if answer := w.callBack(back); answer.Header().Get("Location") != "https://app.example.org/home" || w.who(w.credential()).PrincipalID != "u-17" {
		t.Errorf("got %d, to %s", answer.Code, answer.Header().Get("Location"))
	}
}

func TestARedirectTargetMustBeConfigured(t *testing.T) {
	w, challenge := start(t), oauth2.S256ChallengeFromVerifier("v")
	for _, target := range []string{"https://other.example.org/", "//other.example.org", "/console/..", "https://app.example.org/home?x", "http://127.0.0.1:9/"} {
		w.wantFailure(w.serve(w.Login, w.request(http.MethodGet, loginPath+"?redirect_uri="+url.QueryEscape(target), "")), 400, "not a configured")
	}
	for _, c := range [][4]string{
		{"https://other.example.org/", challenge, "S256", "must look like"}, {"http://localhost:9/", challenge, "S256", "must look like"},
		{"http://127.0.0.1@other.example.org/", challenge, "S256", "must look like"}, {"http://127.0.0.1:9/", challenge, "plain", "S256"},
		{"http://127.0.0.1:9/", "", "S256", "digest"}, {"http://127.0.0.1:9/" + strings.Repeat("x", 300), challenge, "S256", "256 bytes"},
	} {
		query := url.Values{"redirect_uri": {c[0]}, "code_challenge": {c[1]}, "code_challenge_method": {c[2]}}
		w.wantFailure(w.serve(w.Login, w.request(http.MethodGet, loginPath+"?"+query.Encode(), "")), 400, c[3])
	}
}

func TestCallbacksThatAreRefused(t *testing.T) {
	change := func(edit func(*provider)) func(*world, string) string {
		return func(w *world, back string) string {
			w.provider.with(func() { edit(w.provider) })
			return back
		}
	}
	for _, c := range []struct {
		reason string
		status int
		spoil  func(w *world, back string) string
	}{
		{"the state is not", 401, func(_ *world, back string) string { return strings.Replace(back, "state=", "state=x", 1) }},
		{"begun no sign-in", 401, func(w *world, back string) string { w.callBack(back); return back }},
		{"took longer", 401, func(w *world, back string) string { w.pass(10 * time.Minute); return back }},
		{"access_denied", 401, func(_ *world, back string) string { return back + "&error=access_denied" }},
		{"from the issuer", 401, func(_ *world, back string) string { return back + "&iss=https://other.example.org" }},
		{"refused the code", 401, func(w *world, first string) string { // Another sign-in's code fails PKCE.
			code, _, _ := strings.Cut(first, "&")
			_, state, _ := strings.Cut(w.visitProvider(nil), "&")
			return code + "&" + state
		}},
		{"nonce", 401, change(func(p *provider) { p.user["nonce"] = "old" })},
		{"audience", 401, change(func(p *provider) { p.user["aud"] = "crm" })},
		{"issued to the client", 401, change(func(p *provider) { p.user["azp"] = "crm" })},
		{"another sub", 401, change(func(p *provider) { p.userInfo["sub"] = "u-18" })},
		{"resolve the user's roles", 403, change(func(p *provider) { p.user["groups"] = "barred" })},
		{"answered 502", 503, change(func(p *provider) { p.down = true })},
		{"fewer groups", 503, change(func(p *provider) { p.user["groups"] = uuids(500) })},
	} {
		t.Run(c.reason, func(t *testing.T) {
			w := start(t)
			w.wantFailure(w.callBack(c.spoil(w, w.visitProvider(nil))), c.status, c.reason)
		})
	}
}

func TestASignInThatCannotBeAuditedFails(t *testing.T) {
	w := start(t)
	w.auditErr = errors.New("the disk is full")
	if w.wantStatus(w.callBack(w.visitProvider(nil)), http.StatusServiceUnavailable); w.credential() != "" {
		t.Error("the browser has a credential")
	}
}

func uuids(n int) (all []string) {
	for i := range n {
		all = append(all, fmt.Sprintf("%08x-4f2a-4c1d-9b7e-%012x", i, i*7919))
	}
	return all
}

func TestAUserIn150Groups(t *testing.T) {
	w, groups := start(t), append(uuids(150), "finance")
	w.provider.user["groups"] = groups
	for _, line := range w.callBack(w.visitProvider(nil)).Header().Values("Set-Cookie") {
		if len(line) > 4096 {
			t.Errorf("a cookie has %d bytes", len(line))
		}
	}
	if user := w.who(w.credential()).User.Claims; !slices.Equal(user.Groups, groups) || !slices.Equal(user.Roles, []string{"clerk"}) {
		t.Errorf("got %d groups and the roles %v", len(user.Groups), user.Roles)
	}
	w.provider.with(func() { w.provider.user["groups"] = "finance" })
	if w.signIn(); len(w.request(http.MethodGet, "/", "").Cookies()) != 1 {
		t.Error("parts of the longer token are left")
	}
	w.serve(w.ClearCookies, w.request(http.MethodPost, "/api/v1/auth/logout", ""))
	if left := w.request(http.MethodPost, refreshPath, "").Cookies(); len(left) != 0 {
		t.Errorf("a logout leaves %v", left)
	}
}

func TestAMarkOnAnEmailHoldsAcrossUserInfo(t *testing.T) {
	w := start(t)
	w.provider.user["email_verified"], w.provider.userInfo["email_verified"] = true, false
	if email := w.who(w.signIn()).User.Claims.Email; email != "" {
		t.Errorf("userinfo's unverified address %s is used", email)
	}
}

func TestACommandLineTradesItsCodeOnceAndOnlyWithTheVerifier(t *testing.T) {
	for name, changes := range map[string][]func(*world, *sso.Config){"oidc": nil, "service": {useService}} {
		t.Run(name, func(t *testing.T) {
			w, verifier := start(t, changes...), oauth2.GenerateVerifier()
			obtain := func() string {
				back := brokertest.Must(url.Parse(w.callBack(w.visitProvider(url.Values{
					"redirect_uri": {"http://127.0.0.1:9/"}, "state": {"mine"},
					"code_challenge": {oauth2.S256ChallengeFromVerifier(verifier)}, "code_challenge_method": {"S256"},
				})).Header().Get("Location")))
				if back.Host != "127.0.0.1:9" || back.Query().Get("state") != "mine" || w.credential() != "" {
					t.Fatalf("the browser goes to %s, with the credential %q", back, w.credential())
				}
				return back.Query().Get("code")
			}
			code := obtain()
			w.wantFailure(w.post(object{"code": code, "code_verifier": "another"}), 401, "code_verifier")
			w.wantFailure(w.post(object{"refresh_token": code}), 401, "no refresh token")
			w.wantFailure(w.post(object{"refresh_token": strings.Replace(code, "sso_code", "sso_refresh", 1)}), 401, "purpose")
			var first, second struct {
				Access  string `json:"access_token"`
				Refresh string `json:"refresh_token"`
			}
			_ = json.Unmarshal(w.post(object{"code": code, "code_verifier": verifier}).Body.Bytes(), &first)
			_ = json.Unmarshal(w.post(object{"refresh_token": first.Refresh}).Body.Bytes(), &second)
			if w.who(first.Access).TokenID != w.who(second.Access).TokenID {
				t.Error("the refreshed token has another id")
			}
			w.wantRefused(second.Refresh, "no session token")
			w.wantFailure(w.post(object{"code": code, "code_verifier": verifier}), 401, "the provider")
			code = obtain()
			w.pass(time.Minute)
			w.wantFailure(w.post(object{"code": code, "code_verifier": verifier}), 401, "older than")
		})
	}
}
