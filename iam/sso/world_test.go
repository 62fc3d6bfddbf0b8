package sso_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/sso"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/logincookie"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	// Requests to it go straight to a handler.
	site        = "https://mesh.example.org"
	loginPath   = "/api/v1/auth/login"
	refreshPath = "/api/v1/auth/refresh"
	// Short enough that cards and revocation lists stay good while a test's clock jumps.
	longestSignIn = 12 * time.Minute
)

var (
	web       = brokertest.Member(trustcard.Gateway, "web")
	mobile    = brokertest.Member(trustcard.Gateway, "mobile")
	authority = brokertest.Member(trustcard.IAM, "iam")
	planner   = brokertest.Member(trustcard.Agent, "planner")
)

// world is a broker, a provider, a gateway's single sign-on and a browser.
type world struct {
	t        *testing.T
	broker   *brokertest.Broker
	provider *provider
	ahead    atomic.Int64
	settings identity.Settings
	logger   *zap.Logger
	logs     *observer.ObservedLogs
	member   *identity.Member
	*sso.SignOn

	jar      http.CookieJar
	events   []iam.SignInEvent
	auditErr error
}

func newWorld(t *testing.T) *world {
	core, logs := observer.New(zap.DebugLevel)
	w := &world{
		t: t, broker: brokertest.Start(t, brokertest.Config{Members: []acl.Member{web, mobile, authority, planner}}),
		logger: zap.New(core), logs: logs, jar: brokertest.Must(cookiejar.New(nil)),
		settings: identity.Settings{MaxTokenTTL: longestSignIn, ClockSkew: 11 * time.Minute, CardInterval: 30 * time.Minute},
	}
	w.provider = newProvider(t, w.now, httptest.NewServer)
	t.Cleanup(func() {
		if log := w.log(); strings.Contains(log, "secret") || strings.Contains(log, "eyJ") {
			t.Errorf("a secret or a token is in the log:\n%s", log)
		}
	})
	return w
}

// start makes a world with an OIDC provider, after changes to its configuration.
func start(t *testing.T, changes ...func(*world, *sso.Config)) *world {
	w := newWorld(t)
	cfg := w.config()
	for _, change := range changes {
		change(w, &cfg)
	}
	w.member = w.join(web)
	w.SignOn = w.open(w.member, cfg)
	return w
}

func useService(w *world, cfg *sso.Config) {
	cfg.OIDC, cfg.OAuth2Service = nil, &sso.OAuth2Service{URL: w.provider.URL, Provider: "azure"}
}

func noAccessTokens(_ *world, cfg *sso.Config) { cfg.DisableAccessTokens = true }

func littleSkew(w *world, _ *sso.Config) { w.settings.ClockSkew = 30 * time.Second }

func (w *world) now() time.Time       { return time.Now().Add(time.Duration(w.ahead.Load())) }
func (w *world) pass(d time.Duration) { w.ahead.Add(int64(d)) }

func (w *world) log() string {
	var text strings.Builder
	for _, entry := range w.logs.All() {
		fmt.Fprintln(&text, entry.Message, entry.ContextMap())
	}
	return text.String()
}

func (w *world) config() sso.Config {
	return sso.Config{
		OIDC:        &sso.OIDC{Issuer: w.provider.URL, ClientID: "mesh", ClientSecret: clientSecret},
		CallbackURI: site + "/api/v1/auth/callback", RedirectTargets: []string{"/console", "https://app.example.org/home"},
		AccessTokenTTL: 5 * time.Minute, Authoriser: byGroup{iam.DenyAll()},
		Audit: func(_ context.Context, event iam.SignInEvent) error {
			w.events = append(w.events, event)
			return w.auditErr
		},
	}
}

func (w *world) join(who acl.Member) *identity.Member {
	w.t.Helper()
	member, err := identity.Join(w.t.Context(), w.broker.Dial(w.t, who.Component.ID()), identity.Config{
		Namespace: w.broker.Namespace, Component: who.Component, Settings: w.settings, Now: w.now, Logger: w.logger,
	})
	if err != nil {
		w.t.Fatal(err)
	}
	w.t.Cleanup(member.Close)
	return member
}

// meet waits until one member knows another's key.
func (w *world) meet(verifier, signer *identity.Member) {
	signature := brokertest.Must(signer.SignData("test.meet", nil))
	brokertest.Until(w.t, "the card arrives", func() bool {
		_, err := verifier.VerifyData("test.meet", signer.Component(), nil, signature)
		return err == nil
	})
}

func (w *world) open(member *identity.Member, cfg sso.Config) *sso.SignOn {
	w.t.Helper()
	s, err := sso.New(w.t.Context(), member, cfg)
	if err != nil {
		w.t.Fatal(err)
	}
	w.t.Cleanup(s.Close)
	return s
}

// byGroup gives the role clerk to the group finance, and refuses the group barred.
type byGroup struct{ iam.Regime }

func (byGroup) Attest(_ context.Context, who iam.Identity, _ []iam.Resource) (identity.Claims, error) {
	user := who.User.Claims
	if slices.Contains(user.Groups, "barred") {
		return user, iam.ErrDenied
	}
	if slices.Contains(user.Groups, "finance") {
		user.Roles, user.Scopes = []string{"clerk"}, []string{"agent:billing:delegate"}
	}
	return user, nil
}

// request is one from the browser, with its cookies.
func (w *world) request(method, address, body string) *http.Request {
	r := httptest.NewRequest(method, site+strings.TrimPrefix(address, site), strings.NewReader(body))
	r.TLS = nil // As behind a proxy.
	for _, cookie := range w.jar.Cookies(r.URL) {
		r.AddCookie(cookie)
	}
	return r
}

func (w *world) serve(handler http.HandlerFunc, r *http.Request) *httptest.ResponseRecorder {
	answer := httptest.NewRecorder()
	handler(answer, r)
	w.jar.SetCookies(r.URL, setCookies(answer))
	return answer
}

func setCookies(answer *httptest.ResponseRecorder) (cookies []*http.Cookie) {
	for _, line := range answer.Header().Values("Set-Cookie") {
		cookies = append(cookies, brokertest.Must(http.ParseSetCookie(line)))
	}
	return cookies
}

// visitProvider begins a sign-in, and returns where the provider sends the browser.
func (w *world) visitProvider(query url.Values) string {
	w.t.Helper()
	answer := w.serve(w.Login, w.request(http.MethodGet, loginPath+"?"+query.Encode(), ""))
	w.wantStatus(answer, http.StatusFound)
	response, err := (&http.Client{Transport: w.provider.Client().Transport, CheckRedirect: a2ahttp.NoRedirects}).Get(answer.Header().Get("Location"))
	if err != nil {
		w.t.Fatal(err)
	}
	_ = response.Body.Close()
	return response.Header.Get("Location")
}

func (w *world) callBack(address string) *httptest.ResponseRecorder {
	return w.serve(w.Callback, w.request(http.MethodGet, address, ""))
}

func (w *world) signIn() string {
	w.t.Helper()
	w.wantStatus(w.callBack(w.visitProvider(nil)), http.StatusFound)
	return w.credential()
}

func (w *world) credential() string { return logincookie.Read(w.request(http.MethodGet, "/", "")) }

func (w *world) refreshCookies() *httptest.ResponseRecorder {
	return w.serve(w.Refresh, w.request(http.MethodPost, refreshPath, ""))
}

func (w *world) post(body object) *httptest.ResponseRecorder {
	return w.serve(w.Refresh, w.request(http.MethodPost, refreshPath, string(brokertest.Must(json.Marshal(body)))))
}

func (w *world) authenticate(credential string) (iam.Identity, error) {
	return iam.Combine(iam.Parts{Authenticators: []iam.Regime{w.AccessTokens(), w.ProviderTokens()}, Authoriser: iam.DenyAll()}).
		Authenticate(w.t.Context(), credential)
}

func (w *world) who(credential string) iam.Identity {
	w.t.Helper()
	who, err := w.authenticate(credential)
	if err != nil {
		w.t.Fatal(err)
	}
	return who
}

func (w *world) wantStatus(answer *httptest.ResponseRecorder, status int) {
	w.t.Helper()
	if answer.Code != status {
		w.t.Fatalf("got %d %s, want %d\n%s", answer.Code, answer.Body, status, w.log())
	}
}

// wantFailure checks that an answer gives no credential, and that the audit has the reason.
func (w *world) wantFailure(answer *httptest.ResponseRecorder, status int, reason string) {
	w.t.Helper()
	w.wantStatus(answer, status)
	if body := strings.TrimSpace(answer.Body.String()); status == http.StatusUnauthorized && body != `{"error":"auth failure"}` {
		w.t.Errorf("the client is told %s", body)
	}
	for _, cookie := range setCookies(answer) {
		if cookie.Value != "" {
			w.t.Errorf("the failure sets the cookie %s", cookie.Name)
		}
	}
	if err := w.events[len(w.events)-1].Err; err == nil || !strings.Contains(err.Error(), reason) {
		w.t.Errorf("the audit has %v, want %q", err, reason)
	}
}

func (w *world) wantRefused(credential, reason string) {
	w.t.Helper()
	if _, err := w.authenticate(credential); !errors.Is(err, iam.ErrAuthFailure) || !strings.Contains(err.Error(), reason) {
		w.t.Errorf("got %v, want an auth failure with %q", err, reason)
	}
}

func (w *world) wantUndecided(credential, reason string) {
	w.t.Helper()
	if _, err := w.authenticate(credential); err == nil || errors.Is(err, iam.ErrAuthFailure) || !strings.Contains(err.Error(), reason) {
		w.t.Errorf("got %v, want an ordinary error with %q", err, reason)
	}
}
