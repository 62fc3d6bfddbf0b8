package sso_test

import (
	"crypto/elliptic"
	"encoding/json"
	"encoding/pem"
	"errors"
	"math/big"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/sso"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestProviderTokensThatAreRefused(t *testing.T) {
	w := start(t, littleSkew)
	p, at := w.provider, func(d time.Duration) int64 { return w.now().Add(d).Unix() }
	w.who(p.token(object{"aud": []string{"crm", "mesh"}}))
	for token, reason := range map[string]string{
		p.token(object{"aud": []string{"billing", "crm"}}):                                                    "audience",
		p.token(object{"aud": nil}):                                                                           "audience",
		p.token(object{"iss": p.URL + "/"}):                                                                   "issuer",
		p.token(object{"exp": at(-time.Minute)}):                                                              "expired",
		p.token(object{"exp": nil}):                                                                           "no exp",
		p.token(object{"nbf": at(time.Minute)}):                                                               "not valid yet",
		p.token(object{"iat": at(time.Minute)}):                                                               "not valid yet",
		p.token(object{"iat": at(-longestSignIn)}):                                                            "older than jwt_max_ttl_seconds",
		p.token(object{"events": object{}}):                                                                   "no credential",
		p.token(object{"sub": "Unknown", "email": "NULL", "name": "", "azp": "none"}):                         "names no user",
		signWith(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, p.kid, p.claims(nil)):               "not signed with",
		signWith(jwt.SigningMethodHS256, []byte(clientSecret), p.kid, p.claims(nil)):                          "not signed with",
		signWith(jwt.SigningMethodES256, newProvider(t, w.now, httptest.NewServer).key, p.kid, p.claims(nil)): "no key",
		"opaque":                    "not a signed JWT",
		strings.Repeat("x", 33<<10): "the limit",
	} {
		w.wantRefused(token, reason)
	}
}

func TestWhoTheClaimsAreAbout(t *testing.T) {
	w := start(t)
	for _, c := range []struct {
		claims          object
		id, name, email string
	}{
		{object{"client_id": "batch", "name": "N", "given_name": "G"}, "u-17", "N", ""},
		{object{"sub": "NONE", "client_id": "batch", "username": "b"}, "batch", "batch", ""},
		{object{"sub": nil, "oid": "o", "preferred_username": "p"}, "o", "p", ""},
		{object{"sub": json.Number("9007199254740993"), "given_name": "G", "family_name": "F"}, "9007199254740993", "G F", ""},
		{object{"sub": object{}, "email": "Pay@Example.org", "name": "N"}, "pay@example.org", "N", "Pay@Example.org"},
		{object{"sub": nil, "upn": "A@b.test", "email": "a@b.test", "email_verified": false, "user_id": "7"}, "7", "7", ""},
		{object{"email": "a@b.test", "email_verified": "true"}, "u-17", "u-17", "a@b.test"},
		{object{"email": "a@b.test", "email_verified": 0}, "u-17", "u-17", ""},
	} {
		if got := w.who(w.provider.token(c.claims)).User.Claims; got.Subject != c.id || got.Name != c.name || got.Email != c.email {
			t.Errorf("%v gives %+v", c.claims, got)
		}
	}
}

func TestClaimsWrittenAsStrings(t *testing.T) {
	w := start(t)
	user := w.who(w.provider.token(object{"groups": "Site Ops", "email": "a@b.test", "email_verified": "false", "scp": "read write", "roles": "admin"})).User
	var told struct{ Groups, Scp []string }
	if err := json.Unmarshal(user.Provider, &told); err != nil || !slices.Equal(told.Groups, []string{"Site Ops"}) || !slices.Equal(told.Scp, []string{"read", "write"}) {
		t.Errorf("the authoriser is told %s", user.Provider)
	}
	if c := user.Claims; !slices.Equal(c.Groups, []string{"Site Ops"}) || c.Email != "" || strings.Contains(string(user.Provider), "a@b.test") || c.Scopes != nil || c.Roles != nil {
		t.Errorf("got %+v", c)
	}
}

func TestRolesAtAPathOrUnderANameWithDots(t *testing.T) {
	for name, want := range map[string]string{"realm_access.roles": "nested", "https://acme.test/roles": "flat"} {
		w := start(t, func(_ *world, cfg *sso.Config) { cfg.OIDC.Claims = sso.ClaimNames{Roles: name, Groups: name} })
		user := w.who(w.provider.token(object{"realm_access": object{"roles": []string{"nested"}}, "https://acme.test/roles": []string{"flat"}})).User.Claims
		if !slices.Equal(user.Roles, []string{want}) || !slices.Equal(user.Groups, []string{want}) {
			t.Errorf("%s gives %+v", name, user)
		}
	}
}

func TestGroupOverageIsLoggedAndNotFollowed(t *testing.T) {
	w := start(t)
	for _, sources := range []any{nil, object{"s": object{"endpoint": w.provider.URL + "/groups"}}} {
		w.logs.TakeAll()
		user := w.who(w.provider.token(object{"_claim_names": object{"groups": "s"}, "_claim_sources": sources})).User.Claims
		if user.Groups != nil || !strings.Contains(w.log(), "group overage") || w.provider.count("/groups") != 0 {
			t.Errorf("got the groups %v, %d fetches, and the log %s", user.Groups, w.provider.count("/groups"), w.log())
		}
	}
}

func TestAProviderTokenCanBeRevoked(t *testing.T) {
	w := start(t)
	issued := w.now().Add(-time.Minute).Truncate(time.Second)
	if who := w.who(w.provider.token(object{"jti": "j", "iat": issued.Unix()})); who.TokenID != "j" ||
		!who.User.Claims.AuthTime.Equal(issued) || !who.Expires.Equal(issued.Add(longestSignIn)) {
		t.Errorf("got %+v %+v", who, who.User)
	}
	// (r, n-s) is as good a signature as (r, s).
	token := w.provider.token(object{"iat": nil})
	cut := strings.LastIndexByte(token, '.') + 1
	signature := brokertest.Must(jws.Decode(token[cut:]))
	new(big.Int).Sub(elliptic.P256().Params().N, new(big.Int).SetBytes(signature[32:])).FillBytes(signature[32:])
	who, twin := w.who(token), w.who(token[:cut]+jws.Encode(signature))
	if who.TokenID == "" || who.TokenID != twin.TokenID || who.User.Claims.AuthTime.Unix() != 1 {
		t.Errorf("got the ids %q and %q, and the time %s", who.TokenID, twin.TokenID, who.User.Claims.AuthTime)
	}
}

func TestKeyFetches(t *testing.T) {
	w := start(t)
	p, cooldown := w.provider, 5*time.Second
	var burst sync.WaitGroup
	began := w.now()
	for i := range 40 {
		burst.Go(func() {
			w.wantRefused(signWith(jwt.SigningMethodES256, p.key, strings.Repeat("k", i+1), p.claims(nil)), "no key")
		})
	}
	if burst.Wait(); p.count("/keys") > 1+int(w.now().Sub(began)/cooldown) {
		t.Errorf("made-up key ids caused %d fetches", p.count("/keys"))
	}
	old := p.token(nil)
	p.rotate()
	p.with(func() { p.down = true })
	w.pass(cooldown)
	w.wantUndecided(p.token(nil), "502")
	w.who(old)
	w.wantRefused(p.token(object{"iss": "https://other.example.org"}), "issuer")

	p.with(func() { p.down, p.padding = false, 1<<20 })
	w.pass(cooldown)
	w.wantUndecided(p.token(nil), "1048576 bytes")
	p.with(func() { p.padding = 0 })
	w.pass(cooldown)
	w.who(p.token(nil))
	w.wantRefused(old, "no key")

	withdrawn := p.token(object{"iat": nil})
	p.rotate()
	w.pass(15 * time.Minute)
	w.wantRefused(withdrawn, "no key")
}

func TestAProviderThatIsDownAtTheStart(t *testing.T) {
	w := start(t, func(w *world, _ *sso.Config) { w.provider.down = true })
	w.wantUndecided(w.provider.token(nil), "discovery")
	w.wantFailure(w.serve(w.Login, w.request(http.MethodGet, loginPath, "")), 503, "discovery")
	w.provider.with(func() { w.provider.down = false })
	w.pass(5 * time.Second)
	w.who(w.signIn())
}

func TestConfigurationsThatStopAStart(t *testing.T) {
	w := newWorld(t)
	member, issuer := w.join(web), w.provider.URL
	announce := func(name, value string) func(*sso.Config) {
		return func(*sso.Config) { w.provider.with(func() { w.provider.announced = object{name: value} }) }
	}
	for want, change := range map[string]func(*sso.Config){
		`"` + issuer + `", and the provider announces "` + issuer + `/"`: announce("issuer", issuer+"/"),
		"one concrete tenant":  announce("issuer", issuer+"/{tenantid}/v2.0"),
		"only https endpoints": announce("authorization_endpoint", "ftp://127.0.0.1/"),
		"holds {tenantid}":     func(c *sso.Config) { c.OIDC.Issuer += "/{tenantid}" },
		"must look like":       func(c *sso.Config) { c.OIDC.Issuer = "local" },
		"client id":            func(c *sso.Config) { c.OIDC.ClientID = "" },
		"no PEM certificate":   func(c *sso.Config) { c.OIDC.CAFile = "sso.go" },
		"keep one":             func(c *sso.Config) { c.OAuth2Service = &sso.OAuth2Service{URL: issuer} },
		"needs a callback":     func(c *sso.Config) { c.CallbackURI = "" },
		"redirect target":      func(c *sso.Config) { c.RedirectTargets = []string{"//other.example.org"} },
		"jwt_max_ttl_seconds":  func(c *sso.Config) { c.AccessTokenTTL = time.Hour },
	} {
		cfg := w.config()
		change(&cfg)
		if _, err := sso.New(t.Context(), member, cfg); !errors.Is(err, sso.ErrConfig) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAProviderUnderAPrivateCA(t *testing.T) {
	w := start(t, func(w *world, cfg *sso.Config) {
		w.provider = newProvider(t, w.now, httptest.NewTLSServer)
		cfg.OIDC.Issuer, cfg.OIDC.CAFile = w.provider.URL, filepath.Join(t.TempDir(), "ca.pem")
		if err := os.WriteFile(cfg.OIDC.CAFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: w.provider.Certificate().Raw}), 0o600); err != nil {
			t.Fatal(err)
		}
	})
	w.who(w.signIn())
	w.SignOn = w.open(w.member, w.config())
	w.wantUndecided(w.provider.token(nil), "certificate")
}

func TestTheServicesOwnTokens(t *testing.T) {
	w := start(t, useService)
	token := w.provider.mint()
	want := identity.Claims{Subject: "u-17", IdP: w.provider.URL + "/azure", Name: "u-17", Groups: []string{"finance"}, AuthTime: time.Unix(1, 0)}
	if who := w.who(token); !reflect.DeepEqual(who.User.Claims, want) || strings.Contains(who.TokenID, token) {
		t.Errorf("got %+v %+v", who, who.User)
	}
	old := w.provider.token(object{"iat": w.now().Add(-longestSignIn).Unix()})
	w.provider.with(func() { w.provider.live[old] = true })
	w.wantRefused(old, "older than")
	w.wantRefused("another", "401 at /is_token_valid")
	w.wantRefused("two\r\nlines", "characters")
	w.provider.with(func() { w.provider.down = true })
	w.wantUndecided(token, "502")
}

func TestTheMeshsOwnCredentialsNeverReachTheProvider(t *testing.T) {
	w := start(t, useService, littleSkew)
	good, asked := w.signIn(), w.provider.count("")
	task := brokertest.Must(w.member.SignUser(w.who(good).User.Claims, identity.Outgoing{To: planner.Component, Task: trustcard.NewTaskID()}))
	forged := w.provider.token(object{"iss": "web", "task_id": "", "jti": "j", "idp": w.IdP()})
	w.pass(6 * time.Minute)
	for token, reason := range map[string]string{good: "expired", forged: "unknown_key", task.Properties.Get("userIdentityJWT"): "a task token is no login"} {
		w.wantRefused(token, reason)
		if _, err := w.AccessTokens().Authenticate(t.Context(), token); !errors.Is(err, iam.ErrFinal) {
			t.Errorf("%v is not final", err)
		}
	}
	w.wantRefused(w.provider.token(object{"iss": "trustmesh-local", "sub": "clerk"}), "not shown")
	if w.wantRefused("tm_key", "not shown"); w.provider.count("") != asked {
		t.Error("the provider was asked")
	}
	fresh, cfg := w.signIn(), w.config()
	noAccessTokens(w, &cfg)
	w.SignOn = w.open(w.member, cfg)
	w.wantRefused(fresh, "turned off")
}
