package sso_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/oauth2"

	"github.com/trustmesh/trustmesh/internal/brokertest"
)

const clientSecret = "the-client-secret"

type object = map[string]any

// provider is an OIDC provider and an OAuth2 service that signs in whoever comes.
// It holds its clients to PKCE, and takes each code and refresh token once.
type provider struct {
	*httptest.Server
	now func() time.Time

	mu        sync.Mutex
	key       *ecdsa.PrivateKey
	kid       string
	user      object // in ID tokens, and at the service
	userInfo  object
	announced object // overrides the discovery document
	padding   int    // in the key set
	down      bool
	codes     map[string]url.Values
	live      map[string]bool // refresh tokens, and the service's access tokens
	hits      map[string]int
}

func newProvider(t *testing.T, now func() time.Time, start func(http.Handler) *httptest.Server) *provider {
	p := &provider{
		now: now, codes: map[string]url.Values{}, live: map[string]bool{}, hits: map[string]int{},
		user:     object{"sub": "u-17", "groups": []string{"finance"}},
		userInfo: object{"sub": "u-17", "email": "payables@example.org", "name": "Payables"},
	}
	p.rotate()
	p.Server = start(p)
	t.Cleanup(p.Close)
	return p
}

func (p *provider) with(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
}

func (p *provider) rotate() {
	p.with(func() { p.key, p.kid = brokertest.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), rand.Text() })
}

func (p *provider) count(path string) (n int) {
	p.with(func() { n = p.hits[path] })
	return n
}

// claims are those of a good token, with changes; nil removes one.
func (p *provider) claims(changes object) jwt.MapClaims {
	c := jwt.MapClaims{"iss": p.URL, "aud": "mesh", "sub": "u-17", "iat": p.now().Unix(), "exp": p.now().Add(time.Hour).Unix()}
	maps.Copy(c, changes)
	maps.DeleteFunc(c, func(_ string, value any) bool { return value == nil })
	return c
}

func (p *provider) token(changes object) string {
	return signWith(jwt.SigningMethodES256, p.key, p.kid, p.claims(changes))
}

func signWith(method jwt.SigningMethod, key any, kid string, c jwt.MapClaims) string {
	token := jwt.NewWithClaims(method, c)
	token.Header["kid"] = kid
	return brokertest.Must(token.SignedString(key))
}

func (p *provider) mint() string {
	token := "secret-" + rand.Text()
	p.live[token] = true
	return token
}

func (p *provider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.hits[r.URL.Path]++
	p.hits[""]++
	switch path, query := r.URL.Path, r.URL.Query(); {
	case p.down:
		w.WriteHeader(http.StatusBadGateway)
	case path == "/authorize" || path == "/login":
		code, back := "secret-"+rand.Text(), url.Values{}
		p.codes[code] = query
		if back.Set("code", code); query.Has("state") {
			back.Set("state", query.Get("state"))
		}
		http.Redirect(w, r, query.Get("redirect_uri")+"?"+back.Encode(), http.StatusFound)
	default:
		answer := p.answer(r)
		w.Header().Set("Content-Type", "application/json")
		if answer == nil {
			w.WriteHeader(http.StatusUnauthorized)
			answer = object{"error": "invalid_grant", "error_description": r.FormValue("code") + r.FormValue("refresh_token")}
		}
		_ = json.NewEncoder(w).Encode(answer)
	}
}

func (p *provider) answer(r *http.Request) object {
	switch r.URL.Path {
	case "/.well-known/openid-configuration":
		document := object{
			"issuer": p.URL, "authorization_endpoint": p.URL + "/authorize", "token_endpoint": p.URL + "/token",
			"jwks_uri": p.URL + "/keys", "userinfo_endpoint": p.URL + "/userinfo",
		}
		maps.Copy(document, p.announced)
		return document
	case "/keys":
		return object{"padding": strings.Repeat("x", p.padding), "keys": []any{
			object{"kty": "of-the-future"}, jose.JSONWebKey{Key: p.key.Public(), KeyID: p.kid},
		}}
	case "/userinfo":
		return p.userInfo
	case "/token":
		return p.grant(r)
	}
	return p.serviceAnswer(r)
}

func (p *provider) grant(r *http.Request) object {
	_, secret, _ := r.BasicAuth()
	asked, changes := p.codes[r.FormValue("code")], object{}
	switch {
	case secret != clientSecret:
		return nil
	case asked != nil && asked.Get("code_challenge") == oauth2.S256ChallengeFromVerifier(r.FormValue("code_verifier")):
		delete(p.codes, r.FormValue("code"))
		changes["nonce"] = asked.Get("nonce")
	case p.live[r.FormValue("refresh_token")]:
		delete(p.live, r.FormValue("refresh_token"))
	default:
		return nil
	}
	maps.Copy(changes, p.user)
	return object{"access_token": "opaque", "token_type": "Bearer", "id_token": p.token(changes), "refresh_token": p.mint()}
}

func (p *provider) serviceAnswer(r *http.Request) object {
	var body map[string]string
	_ = json.NewDecoder(r.Body).Decode(&body)
	valid, asked := p.live[strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")], p.codes[body["code"]]
	switch route := r.Method + " " + r.URL.Path; {
	case body["provider"]+r.URL.Query().Get("provider") != "azure":
	case route == "POST /exchange-code" && asked.Get("provider") == "azure" && asked.Get("redirect_uri") == body["redirect_uri"],
		route == "POST /refresh_token" && p.live[body["refresh_token"]]:
		delete(p.codes, body["code"])
		return object{"access_token": p.mint(), "refresh_token": p.mint()}
	case route == "POST /is_token_valid" && valid:
		return object{}
	case route == "GET /user_info" && valid:
		return p.user
	}
	return nil
}
