package limits_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/limittest"
	"github.com/trustmesh/trustmesh/internal/logincookie"
)

// provider is an identity provider with one key.
type provider struct {
	*httptest.Server
	key namedKey
}

func startProvider(t *testing.T, keySetBytes int) provider {
	p, mux := provider{key: newKey("only")}, http.NewServeMux()
	mux.HandleFunc("/.well-known/openid-configuration", func(w http.ResponseWriter, r *http.Request) {
		_, _ = fmt.Fprintf(w, `{"issuer":"http://%s","jwks_uri":"http://%[1]s/keys","authorization_endpoint":"http://%[1]s/auth",
			"token_endpoint":"http://%[1]s/token","id_token_signing_alg_values_supported":["ES256"]}`, r.Host)
	})
	mux.HandleFunc("/keys", func(w http.ResponseWriter, _ *http.Request) {
		point := must(p.key.Public().ECDSA().Bytes())
		_, _ = io.Copy(w, streamed(fmt.Sprintf(`{"keys":[{"kty":"EC","crv":"P-256","kid":"only","x":%q,"y":%q}],"other":"…"}`, jws.Encode(point[1:33]), jws.Encode(point[33:])), keySetBytes))
	})
	p.Server = httptest.NewServer(mux)
	t.Cleanup(p.Close)
	return p
}

func (p provider) settings() string {
	return fmt.Sprintf("oidc: {issuer: %q, client_id: mesh}\nauthorization_service: {type: none}", p.URL)
}

func (p provider) token(size int) string {
	return signedAt(p.key, "JWT", claims{"iss": p.URL, "sub": "ada", "aud": "mesh", "iat": time.Now().Unix(), "exp": time.Now().Add(time.Hour).Unix()}, size)
}

func (m *mesh) sendAs(credential string) error {
	return completed(fetch(m.request(http.MethodPost, m.url+"/a2a/echo", credential, strings.NewReader(sending(hello)))))
}

func TestSingleSignOn(t *testing.T) {
	t.Parallel()
	p := startProvider(t, 0)
	m := start(t, layout{settings: p.settings()})
	limittest.Run(t, m.allocated,
		limit{What: "A bearer token", Slack: base64Slack, Ran: m.echoes, Try: func(_ *testing.T, n int) error {
			err := m.sendAs(p.token(n))
			if err != nil && strings.HasPrefix(err.Error(), "431") {
				return fmt.Errorf("no 401, since the limit on headers comes first: %w", err)
			}
			return err
		}},
		limit{What: "A token in cookies", Slack: base64Slack, Ran: m.echoes, Refusal: "fewer groups", Try: func(_ *testing.T, n int) error {
			token, jar := p.token(n), httptest.NewRecorder()
			if err := logincookie.Fits(token); err != nil {
				return err
			}
			logincookie.Write(jar, http.Cookie{Name: logincookie.Name, Value: token})
			withCookies := func(r *http.Request) *http.Request {
				r.Header.Del("Authorization")
				for _, line := range jar.Header().Values("Set-Cookie") {
					r.AddCookie(must(http.ParseSetCookie(line)))
				}
				return r
			}
			request := withCookies(m.request(http.MethodPost, m.url+"/a2a/echo", "", strings.NewReader(sending(hello))))
			request.Header.Set("X-CSRF-Token", field(must(fetch(withCookies(m.request(http.MethodGet, m.url+"/api/v1/csrf-token", "", nil)))), "csrf_token"))
			return completed(fetch(request))
		}},
		limit{What: "A command line's `state`", Try: func(_ *testing.T, n int) error {
			_, err := m.get("/api/v1/auth/login?redirect_uri=http://127.0.0.1:1/&code_challenge_method=S256&code_challenge=" + jws.Digest(nil) + "&state=" + letters(n))
			if strings.HasPrefix(err.Error(), "30") { // The redirect, which nothing follows.
				return nil
			}
			return err
		}},
	)
	limittest.Run(t, nil, limit{What: "An answer from the identity provider", Try: func(t *testing.T, n int) error {
		p := startProvider(t, n)
		m := startAfresh(t, layout{settings: p.settings()})
		return m.sendAs(p.token(0))
	}})
}
