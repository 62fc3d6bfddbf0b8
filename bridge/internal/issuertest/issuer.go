// Package issuertest is an OIDC issuer on loopback, for tests of enrolment.
package issuertest

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/oauth2"
)

// ClientID is the one client that may sign in.
const ClientID = "mesh-cli"

// Issuer signs tokens, and signs in whoever comes as the user "browser", in the group "finance".
type Issuer struct {
	*httptest.Server
	// Requests counts all requests, and Refreshes the refresh tokens that were used.
	Requests, Refreshes atomic.Int32
	// Ahead moves the clock of the tokens that a sign-in or a refresh yields.
	Ahead atomic.Int64

	key ed25519.PrivateKey
	// grants holds the challenge of each unused code, and "" for each unused refresh token.
	grants sync.Map
}

// Start serves until the test ends. start is httptest.NewServer or httptest.NewTLSServer.
func Start(tb testing.TB, start func(http.Handler) *httptest.Server) *Issuer {
	public, key, _ := ed25519.GenerateKey(nil) // It cannot fail.
	i, mux := &Issuer{key: key}, http.NewServeMux()
	mux.HandleFunc("/.well-known/openid-configuration", func(w http.ResponseWriter, _ *http.Request) {
		writeJSON(w, `{"issuer":"%s","jwks_uri":"%[1]s/keys","authorization_endpoint":"%[1]s/auth","token_endpoint":"%[1]s/token",
			"id_token_signing_alg_values_supported":["EdDSA"],"scopes_supported":["openid","offline_access"]}`, i.URL)
	})
	mux.HandleFunc("/keys", func(w http.ResponseWriter, _ *http.Request) {
		writeJSON(w, `{"keys":[{"kty":"OKP","crv":"Ed25519","x":"%s"}]}`, base64.RawURLEncoding.EncodeToString(public))
	})
	mux.HandleFunc("/auth", func(w http.ResponseWriter, r *http.Request) {
		code, query := rand.Text(), r.URL.Query()
		i.grants.Store(code, query.Get("code_challenge"))
		http.Redirect(w, r, query.Get("redirect_uri")+"?"+url.Values{"code": {code}, "state": {query.Get("state")}}.Encode(), http.StatusFound) //nolint:gosec // The test's own.
	})
	mux.HandleFunc("/token", i.token)
	i.Server = start(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		i.Requests.Add(1)
		r.Body = http.MaxBytesReader(w, r.Body, 1<<16)
		mux.ServeHTTP(w, r)
	}))
	tb.Cleanup(i.Close)
	return i
}

func (i *Issuer) token(w http.ResponseWriter, r *http.Request) {
	grant, proof := r.FormValue("refresh_token"), ""
	if grant == "" {
		grant, proof = r.FormValue("code"), oauth2.S256ChallengeFromVerifier(r.FormValue("code_verifier"))
	} else {
		i.Refreshes.Add(1)
	}
	if r.FormValue("client_id") != ClientID || !i.grants.CompareAndDelete(grant, proof) {
		http.Error(w, "invalid_grant", http.StatusBadRequest)
		return
	}
	refresh := rand.Text()
	i.grants.Store(refresh, "")
	expires := time.Now().Add(time.Hour + time.Duration(i.Ahead.Load())).Unix()
	writeJSON(w, `{"access_token":"unused","token_type":"Bearer","refresh_token":"%s","id_token":"%s"}`,
		refresh, i.JWT("browser", jwt.MapClaims{"aud": ClientID, "groups": "finance", "exp": expires}))
}

func writeJSON(w http.ResponseWriter, format string, args ...any) {
	w.Header().Set("Content-Type", "application/json")
	_, _ = fmt.Fprintf(w, format, args...) // The client notices.
}

// JWT returns a token that is good for an hour and for the hub's default audience, unless more says otherwise.
func (i *Issuer) JWT(subject string, more jwt.MapClaims) string {
	claims := jwt.MapClaims{"iss": i.URL, "sub": subject, "aud": "sam-mesh-audience", "iat": time.Now().Add(-time.Minute).Unix(), "exp": time.Now().Add(time.Hour).Unix()}
	maps.Copy(claims, more)
	token, _ := jwt.NewWithClaims(jwt.SigningMethodEdDSA, claims).SignedString(i.key) // The key fits the method.
	return token
}
