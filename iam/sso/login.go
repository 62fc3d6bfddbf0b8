package sso

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"net/url"
	"slices"
	"time"

	"golang.org/x/oauth2"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/weburl"
)

// pending is a sign-in whose user is at the provider. It waits in a cookie.
type pending struct {
	State     string    `json:"state"`
	Nonce     string    `json:"nonce"`
	Challenge string    `json:"challenge"`
	Target    string    `json:"target"`
	Expires   time.Time `json:"expires"`
	// Verifier is empty for a command line, which keeps its own.
	Verifier    string `json:"verifier,omitzero"`
	ClientState string `json:"client_state,omitzero"`
}

// handover is the code that a command line gets. It is good once, because the
// provider's code inside it is, and only with the verifier.
type handover struct {
	Code      string    `json:"code"`
	Nonce     string    `json:"nonce"`
	Challenge string    `json:"challenge"`
	Expires   time.Time `json:"expires"`
}

// Login serves GET /api/v1/auth/login: it sends the browser to the provider.
// The parameter redirect_uri picks one of the configured targets or, beside a
// PKCE code_challenge, names a command line's port on loopback.
func (s *SignOn) Login(w http.ResponseWriter, r *http.Request) {
	location, err := s.begin(w, r)
	if err != nil {
		s.fail(w, iam.SignInEvent{Operation: opSignIn, Request: r, Err: err})
		return
	}
	redirect(w, location)
}

func (s *SignOn) begin(w http.ResponseWriter, r *http.Request) (location string, err error) {
	if s.provider == nil {
		return "", errNoProvider
	}
	p, err := s.newPending(r.URL.Query())
	if err != nil {
		return "", err
	}
	if location, err = s.provider.loginURL(r.Context(), p); err != nil {
		return "", err
	}
	sealed, err := seal(s.member, kindPending, p)
	if err == nil {
		http.SetCookie(w, new(s.cookie(r, pendingCookie, sealed, pendingTTL)))
	}
	return location, err
}

func (s *SignOn) newPending(query url.Values) (pending, error) {
	p := pending{State: rand.Text(), Nonce: rand.Text(), Target: query.Get("redirect_uri"), Expires: s.member.Now().Add(pendingTTL)}
	if query.Has("code_challenge") {
		p.Challenge, p.ClientState = query.Get("code_challenge"), query.Get("state")
		return p, p.checkCommandLine(query.Get("code_challenge_method"))
	}
	if p.Target == "" {
		p.Target = s.cfg.RedirectTargets[0]
	} else if !slices.Contains(s.cfg.RedirectTargets, p.Target) {
		return p, iam.Errorf(iam.InvalidArgument, "redirect_uri is not a configured redirect target: add it to allowed_redirect_urls")
	}
	p.Verifier = oauth2.GenerateVerifier()
	p.Challenge = oauth2.S256ChallengeFromVerifier(p.Verifier)
	return p, nil
}

func (p pending) checkCommandLine(method string) error {
	if digest, err := jws.Decode(p.Challenge); err != nil || len(digest) != sha256.Size || method != "S256" {
		return iam.Errorf(iam.InvalidArgument, "code_challenge must be a SHA-256 digest in base64url, and code_challenge_method S256")
	}
	if max(len(p.ClientState), len(p.Target)) > maxParameterBytes {
		return iam.Errorf(iam.InvalidArgument, "state and redirect_uri may have %d bytes each", maxParameterBytes)
	}
	// A name, even localhost, could resolve to another machine.
	if u, err := weburl.Parse(p.Target); err != nil || u.Scheme != "http" || u.Hostname() != "127.0.0.1" && u.Hostname() != "::1" {
		return iam.Errorf(iam.InvalidArgument, "with a code_challenge, redirect_uri must look like http://127.0.0.1:PORT/")
	}
	return nil
}

// Callback serves GET /api/v1/auth/callback: it signs the browser in with cookies
// and sends it on. No token is ever put in a URL.
func (s *SignOn) Callback(w http.ResponseWriter, r *http.Request) {
	event, query := iam.SignInEvent{Operation: opSignIn, Request: r}, r.URL.Query()
	p, err := s.resume(r)
	if err != nil {
		event.Err = err
		s.fail(w, event)
		return
	}
	http.SetCookie(w, new(s.cookie(r, pendingCookie, "", 0)))
	code := query.Get("code")
	if code == "" || query.Has("error") {
		event.Err = refused("the provider sent no code, and the error %.60q", query.Get("error"))
	} else if named := query.Get("iss"); s.cfg.OIDC != nil && named != "" && named != s.IdP() {
		event.Err = refused("the answer is from the issuer %.200q", named)
	}
	if p.Verifier == "" {
		s.handOver(w, event, p, code)
		return
	}
	var issued tokens
	if event.Err == nil {
		issued, event.Err = s.signIn(r.Context(), &event, code, p.Verifier, p.Nonce)
	}
	if s.concludeWithCookies(w, event, issued) {
		redirect(w, p.Target)
	}
}

func (s *SignOn) resume(r *http.Request) (pending, error) {
	if s.provider == nil {
		return pending{}, errNoProvider
	}
	cookie, err := r.Cookie(pendingCookie)
	if err != nil {
		return pending{}, refused("this browser has begun no sign-in in the last %s: begin at the host of %s", pendingTTL, s.cfg.CallbackURI)
	}
	p, err := unseal[pending](s, kindPending, cookie.Value)
	switch {
	case err != nil:
		return p, err
	case !s.member.Now().Before(p.Expires):
		return p, refused("the sign-in took longer than %s", pendingTTL)
	case s.cfg.OIDC != nil && !equal(r.URL.Query().Get("state"), p.State):
		return p, refused("the state is not that of this browser's latest sign-in")
	}
	return p, nil
}

func (s *SignOn) handOver(w http.ResponseWriter, event iam.SignInEvent, p pending, code string) {
	answer := url.Values{"state": {p.ClientState}}
	if event.Err == nil {
		code, event.Err = seal(s.member, kindCode, handover{code, p.Nonce, p.Challenge, s.member.Now().Add(exchangeTTL)})
	}
	if event.Err == nil {
		answer.Set("code", code)
	} else {
		s.recordFailure(event)
		answer.Set("error", "access_denied")
	}
	redirect(w, p.Target+"?"+answer.Encode())
}

func equal(a, b string) bool { return subtle.ConstantTimeCompare([]byte(a), []byte(b)) == 1 }
